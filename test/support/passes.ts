import { onTestFinished, vi } from 'vitest';
import { Random } from '../../ts/common/random.js';
import { Network } from '../../ts/runtime/network.js';
import { tinyModel } from './models.js';
import { writeLayout } from './saved-layouts.js';
import { tempFolder } from './temp.js';

export function promptOf(length: number) {
  const random = new Random(length);
  return Array.from({ length }, () => random.below(256));
}

/** The lengths of the sequences' parts in each forward pass from now on. */
export function watchSteps() {
  const spy = vi.spyOn(Network.prototype, 'forward');
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([parts]) => parts.map((part) => part.tokens.length));
}

/** Full attention, one window, mixed windows, a recurrent state with experts, and keys that change with the length. */
export const CACHE_KINDS = ['llama', 'mistral', 'gemma4', 'qwen3.5-moe', 'phi3-long'];

export function modelOfKind(name: string) {
  const config = { max_position_embeddings: 1024 };
  return name === 'llama' || name === 'mistral'
    ? tinyModel(name, config)
    : writeLayout(tempFolder(), name, { 'config.json': config });
}
