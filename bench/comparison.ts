// Tuning a peer, interleaving the contenders, and showing the result.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { median } from '../dist/common/numbers.js';
import { addon } from '../dist/native/addon.js';
import type { Engine } from '../dist/native/engine.js';
import type { Jobs } from '../dist/native/jobs.js';
import type { Scope } from '../dist/native/memory.js';
import type { Operation, SlotRange } from '../dist/native/operations.js';
import { CACHE } from './setup.js';
import type { Setting } from './workload.js';

/** Lets the threads of the last contender fall asleep. */
const SETTLE_MS = 60;
const TUNED = join(CACHE, 'settings.json');

export function choices(name: string, ...values: Setting[string][]): Setting[] {
  return values.map((value) => ({ [name]: value }));
}

/**
 * Tries each choice of each axis in turn, keeping the fastest, where `rate` is higher for faster.
 * The result is remembered under `key`.
 */
export async function tune(
  key: string,
  start: Setting,
  axes: Setting[][],
  rate: (setting: Setting) => Promise<number>,
  tries = 3,
): Promise<Setting> {
  const known: Record<string, Setting> = existsSync(TUNED) ? JSON.parse(readFileSync(TUNED, 'utf8')) : {};
  if (known[key]) return known[key];
  let best = start;
  for (const choices of axes) {
    const settings = choices.map((choice) => ({ ...best, ...choice }));
    const samples = await interleave(
      tries,
      settings.map((setting) => () => rate(setting)),
    );
    // Disturbances only ever slow a run down, so the best sample says most about a setting.
    const rates = samples.map((own) => Math.max(...own));
    best = settings[rates.indexOf(Math.max(...rates))]!;
  }
  console.error(`Best for ${key}: ${showSetting(best)}`);
  mkdirSync(CACHE, { recursive: true });
  writeFileSync(TUNED, JSON.stringify({ ...known, [key]: best }, null, 2));
  return best;
}

/** Samples for each contender. Each round starts with a different one. */
export async function interleave<Sample>(
  rounds: number,
  contenders: readonly (() => Promise<Sample>)[],
): Promise<Sample[][]> {
  const samples = contenders.map((): Sample[] => []);
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < contenders.length; turn++) {
      const index = (round + turn) % contenders.length;
      await sleep(SETTLE_MS);
      samples[index]!.push(await contenders[index]!());
    }
  }
  return samples;
}

export function showSetting(setting: Setting): string {
  return Object.entries(setting)
    .map(([name, value]) =>
      typeof value === 'boolean' ? `${value ? '' : 'no '}${name}` : `${name} ${value}`,
    )
    .join(', ');
}

/** The median, and the lowest and highest sample. */
export function showSamples(samples: readonly number[]): string {
  return `${median(samples).toFixed(0)} (${Math.min(...samples).toFixed(0)}-${Math.max(...samples).toFixed(0)})`;
}

export function showRatio(numerators: readonly number[], denominators: readonly number[]): string {
  return `${(median(numerators) / median(denominators)).toFixed(2)}x`;
}

export function slot(index: number, width: number): SlotRange {
  return { slot: index, offset: 0, width };
}

/** Gives the mean seconds of `runs` runs of some operations, whose slots are the pass's ports. */
export function planTimer(
  engine: Engine,
  scope: Scope,
  operations: Operation[],
  pass: Omit<Jobs['runPlan'], 'plan'>,
  runs: number,
): () => Promise<number> {
  const slotWidths = Int32Array.from(pass.ports, (port) => port.columns);
  const plan = scope.adopt(addon().createPlan({ slotWidths, ports: slotWidths.length, operations }).handle);
  const run = (): Promise<unknown> => engine.run('runPlan', { plan, ...pass });
  return async () => (await secondsOf(() => Promise.all(Array.from({ length: runs }, run)))) / runs;
}

/** The smallest sample that this part of them does not exceed. */
export function quantile(samples: readonly number[], part: number): number {
  return samples.toSorted((a, b) => a - b)[Math.ceil(part * samples.length) - 1] ?? NaN;
}
