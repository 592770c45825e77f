import { checkChoice, checkInteger, checkOptions, invalidArgument } from '../common/arguments.js';
import type { InstructionSet } from '../native/addon.js';
import { familyOf, type Engine, ENGINE_OPTIONS, type EngineOptions, withEngine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import { median } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import { type Diagnosis, doctor } from './doctor.js';
import { gaussianMatrix, KERNEL_FORMATS, KernelCase, type KernelFormat } from './kernel-cases.js';
import { bytesPastCache, LimitProbe, type MachineLimits, spinTasksFor } from './machine-limits.js';

export interface BenchmarkOptions extends EngineOptions, JobOptions {
  /** Defaults to all. */
  formats?: readonly string[];
  /** Samples of each figure. Defaults to 9. */
  rounds?: number;
}

export interface BenchmarkRow {
  format: string;
  isa: InstructionSet | 'cuda';
  /** Tokens, outputs and inputs. */
  m: number;
  n: number;
  k: number;
  /** The median for one product. */
  seconds: number;
  /** The limit that allows this product the least speed. */
  limit: 'bandwidth' | 'int8' | 'fp32';
  fractionOfLimit: number;
  fractionOfBandwidth: number;
  fractionOfPeak: number;
}

export interface BenchmarkReport {
  device: 'cpu' | 'cuda';
  threads: number;
  /** What it ran on. */
  diagnosis: Diagnosis;
  /** Medians over the run. Each row is judged by the samples taken between its own. */
  limits: MachineLimits;
  rows: BenchmarkRow[];
}

interface Sizes {
  /** Of the square layer. */
  side: number;
  tokens: readonly number[];
  /** Of all its copies. */
  bytes: number;
  /** For each measurement of a peak. */
  spinTasks: number;
}

function measureFormat(
  engine: Engine,
  format: KernelFormat,
  weights: Matrix,
  { side, tokens, bytes, spinTasks }: Sizes,
  rounds: number,
  onRound: () => void,
): Promise<{ limits: MachineLimits; rows: BenchmarkRow[] }> {
  return withScope(async (scope) => {
    const kernel = await KernelCase.create(engine, scope, format, weights, bytes);
    const probe = new LimitProbe(engine, kernel.memory, spinTasks);
    const inputs = await gaussianMatrix(engine, scope, Math.max(...tokens), side);
    const outputs = scope.spreadMatrix(inputs.rows, side);
    const samples = tokens.map((): number[] => []);
    // The first round only warms up.
    for (let round = -1; round < rounds; round++) {
      if (round >= 0) await probe.sample();
      // Starting with the longest leaves nothing of the probe's last read in the cache for the shortest.
      for (const [index, m] of [...tokens.entries()].toReversed()) {
        // On a GPU, two products would take less time than starting their job.
        const count = m > 8 && engine.device === 'cpu' ? 2 : kernel.memory.size / kernel.weightBytes;
        const seconds = await kernel.time(inputs.rowRange(0, m), outputs.rowRange(0, m), count);
        if (round >= 0) samples[index]!.push(seconds);
      }
      onRound();
    }
    const limits = probe.limits();
    const peak = format.arithmetic === 'int8' ? limits.int8OpsPerSecond : limits.fp32OpsPerSecond;
    const rows = tokens.map((m, index): BenchmarkRow => {
      const seconds = median(samples[index]!);
      const fractionOfBandwidth = kernel.weightBytes / seconds / limits.readBytesPerSecond;
      const fractionOfPeak = (2 * m * side * side) / seconds / peak;
      const limit = fractionOfBandwidth > fractionOfPeak ? 'bandwidth' : format.arithmetic;
      const fractions = {
        fractionOfLimit: Math.max(fractionOfBandwidth, fractionOfPeak),
        fractionOfBandwidth,
        fractionOfPeak,
      };
      return {
        format: format.name,
        isa: engine.device === 'cuda' ? 'cuda' : familyOf(engine.instructionSet),
        m,
        n: side,
        k: side,
        seconds,
        limit,
        ...fractions,
      };
    });
    return { limits, rows };
  });
}

export function timeKernels(
  engine: Engine,
  formats: readonly KernelFormat[],
  sizes: Sizes,
  rounds: number,
  onRound: () => void,
): Promise<Omit<BenchmarkReport, 'diagnosis'>> {
  return withScope(async (scope) => {
    const weights = await gaussianMatrix(engine, scope, sizes.side, sizes.side);
    const results: { limits: MachineLimits; rows: BenchmarkRow[] }[] = [];
    for (const format of formats)
      results.push(await measureFormat(engine, format, weights, sizes, rounds, onRound));
    const overall = (name: keyof MachineLimits): number =>
      median(results.map((result) => result.limits[name]));
    const limits = {
      readBytesPerSecond: overall('readBytesPerSecond'),
      int8OpsPerSecond: overall('int8OpsPerSecond'),
      fp32OpsPerSecond: overall('fp32OpsPerSecond'),
    };
    return {
      device: engine.device,
      threads: engine.threads,
      limits,
      rows: results.flatMap((result) => result.rows),
    };
  });
}

/** Times the 4096 x 4096 kernels against this machine's read bandwidth and arithmetic peaks. */
export async function benchmark(options: BenchmarkOptions = {}): Promise<BenchmarkReport> {
  checkOptions(options, [...ENGINE_OPTIONS, 'formats', 'rounds', 'onProgress', 'signal']);
  const rounds = checkInteger('rounds', options.rounds ?? 9, 1, 1000);
  const names = KERNEL_FORMATS.map((format) => format.name);
  const { formats: wanted = names } = options;
  if (!Array.isArray(wanted) || wanted.length === 0)
    throw invalidArgument('formats', 'a list of names', wanted);
  const formats = wanted.map((name) => KERNEL_FORMATS[names.indexOf(checkChoice('a format', name, names))]!);
  let done = 0;
  const report = (): void => {
    options.signal?.throwIfAborted();
    options.onProgress?.({ stage: 'benchmark', done: done++, total: formats.length * (rounds + 1) });
  };
  report();
  return withEngine(options, async (engine) => {
    const sizes = {
      side: 4096,
      tokens: [1, 8, 512],
      bytes: bytesPastCache(),
      spinTasks: spinTasksFor(engine),
    };
    const diagnosis = await doctor({ threads: engine.threads, device: engine.device });
    return { ...(await timeKernels(engine, formats, sizes, rounds, report)), diagnosis };
  });
}
