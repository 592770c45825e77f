// How long a pyramid GPT-2 takes to load, beside the default one, whose codes need no decoding.
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { loadModel, quantize, type QuantizeResult } from '../dist/index.js';
import { interleave, showSamples } from './comparison.js';

const PRESETS = ['default', 'pvq'];

export async function timeLoading(threads: number, rounds: number): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
  try {
    const made: QuantizeResult[] = [];
    for (const recipe of PRESETS) {
      // Calibration changes the codes, but not the work of reading them.
      const options = { model: 'openai-community/gpt2', recipe, threads, samples: 2 };
      made.push(
        await quantize({ ...options, output: join(folder, recipe), calibration: { text: 'A short text.' } }),
      );
    }
    const timers = made.map(({ output }) => async (): Promise<number> => {
      return 1e3 * (await secondsOf(async () => (await loadModel(output, { threads })).dispose()));
    });
    const samples = await interleave(rounds, timers);
    const rows = made.map(({ bytes, residentBytes }, index) => [
      PRESETS[index]!,
      megabytes(bytes),
      megabytes(residentBytes),
      showSamples(samples[index]!),
    ]);
    return `Loading GPT-2\n${table([['preset', 'on disk', 'in memory', 'ms'], ...rows])}`;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}
