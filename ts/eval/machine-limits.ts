// What this machine can do at best, measured by loops that only read or only multiply.
import { readFileSync } from 'node:fs';
import type { Engine } from '../native/engine.js';
import type { Bytes } from '../native/memory.js';
import { median } from '../common/numbers.js';

export interface MachineLimits {
  readBytesPerSecond: number;
  /** A multiplication and an addition count as two. */
  int8OpsPerSecond: number;
  fp32OpsPerSecond: number;
}

export async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** So many bytes that a pass over them finds nothing left in the last-level cache. */
export function bytesPastCache(): number {
  let kibibytes = 0;
  try {
    kibibytes = Number.parseInt(readFileSync('/sys/devices/system/cpu/cpu0/cache/index3/size', 'utf8')) || 0;
  } catch {
    // Only Linux tells, and the floor below covers the rest.
  }
  return Math.min(Math.max(2 ** 29, 8 * 1024 * kibibytes), 2 ** 32);
}

const READ_PATTERNS = [1, 2, 4].flatMap((streams) =>
  [0, 4096].map((prefetchBytes) => ({ streams, prefetchBytes })),
);

/** Enough to keep the engine's device busy for some milliseconds. */
export function spinTasksFor(engine: Engine): number {
  return engine.device === 'cuda' ? 2 ** 15 : 400 * engine.threads;
}

/** Takes one sample of each limit at a time, so that they can be interleaved with what they judge. */
export class LimitProbe {
  readonly #reads: number[][] = READ_PATTERNS.map(() => []);
  readonly #integers: number[] = [];
  readonly #floats: number[] = [];

  /** `memory` has been written, and is past the cache in size. */
  constructor(
    private readonly engine: Engine,
    private readonly memory: Bytes,
    private readonly spinTasks: number = spinTasksFor(engine),
  ) {}

  async sample(): Promise<void> {
    for (const [index, pattern] of READ_PATTERNS.entries()) {
      const seconds = await secondsOf(() =>
        this.engine.run('readMemory', { bytes: this.memory, ...pattern }),
      );
      this.#reads[index]!.push(this.memory.size / seconds);
    }
    this.#integers.push(await this.#spin(true));
    this.#floats.push(await this.#spin(false));
  }

  /** Medians. The bandwidth is that of the pattern that read fastest. */
  limits(): MachineLimits {
    return {
      readBytesPerSecond: Math.max(...this.#reads.map(median)),
      int8OpsPerSecond: median(this.#integers),
      fp32OpsPerSecond: median(this.#floats),
    };
  }

  async #spin(integers: boolean): Promise<number> {
    const start = performance.now();
    const [operations] = await this.engine.run('spin', { integers, tasks: this.spinTasks });
    return (1000 * operations!) / (performance.now() - start);
  }
}
