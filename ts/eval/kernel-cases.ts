// Products that can be timed: real layers, in enough copies that their weights come from DRAM.
import { Random } from '../common/random.js';
import type { Engine } from '../native/engine.js';
import { type Bytes, type Matrix, type Scope, withScope } from '../native/memory.js';
import { solveMatrix } from '../pipeline/quantize-tensor.js';
import { resolveRecipe } from '../recipes/resolve.js';
import type { Recipe } from '../recipes/schema.js';
import { rowsOfMatrix } from '../runtime/float-weights.js';
import { linearPlan } from '../runtime/packed-matrix.js';
import { type LoadedLayer, loadFloatLayer, loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import { secondsOf } from './machine-limits.js';

export interface KernelFormat {
  name: string;
  recipe: Recipe;
  /** Which peak its arithmetic is judged against. */
  arithmetic: 'int8' | 'fp32';
}

function dualGrained(bits: 2 | 3 | 4 | 5 | 6 | 8): KernelFormat {
  return { name: `w${bits}a8`, recipe: { weights: { format: 'dual-grained', bits } }, arithmetic: 'int8' };
}

function trellis(bits: number): KernelFormat {
  return { name: `trellis${bits}`, recipe: { extends: 'trellis', weights: { bits } }, arithmetic: 'int8' };
}

/** The first is the `default` recipe's. Trellises and those named a8 include the Hadamard transform and the quantization of the input. */
export const KERNEL_FORMATS: readonly KernelFormat[] = [
  ...[4, 2, 3, 5].map(trellis),
  ...([4, 2, 3, 5, 6, 8] as const).map(dualGrained),
  {
    name: 'w4a8-float-scales',
    recipe: { weights: { format: 'integer', groupSize: 128 } },
    arithmetic: 'int8',
  },
  { name: 'fp4', recipe: { extends: 'fp4' }, arithmetic: 'int8' },
  { name: 'dpq', recipe: { extends: 'dpq' }, arithmetic: 'fp32' },
  { name: 'gptvq2', recipe: { extends: 'gptvq', weights: { bits: 2 } }, arithmetic: 'int8' },
  { name: 'gptvq3', recipe: { extends: 'gptvq' }, arithmetic: 'int8' },
  {
    name: 'gptvq2-4d',
    recipe: { extends: 'gptvq', weights: { bits: 2 }, codebooks: { dimensions: 4 } },
    arithmetic: 'int8',
  },
  { name: 'pvq3', recipe: { extends: 'pvq' }, arithmetic: 'int8' },
  { name: 'pvq3-groups-of-16', recipe: { extends: 'pvq', weights: { groupSize: 16 } }, arithmetic: 'int8' },
  { name: 'w4a32', recipe: { extends: 'rtn' }, arithmetic: 'fp32' },
  { name: 'fp32', recipe: { weights: { format: 'float' } }, arithmetic: 'fp32' },
];

export async function gaussianMatrix(
  engine: Engine,
  scope: Scope,
  rows: number,
  columns: number,
): Promise<Matrix> {
  // Drawing every value in JavaScript would take longer than the measurement, so rows repeat.
  const distinct = Math.min(rows, 61);
  const random = new Random(rows);
  const input = scope
    .matrix(distinct, columns)
    .write(Float32Array.from({ length: distinct * columns }, () => random.normal()));
  const output = scope.spreadMatrix(rows, columns);
  await engine.run('gather', {
    input,
    rows: Int32Array.from({ length: rows }, (_, row) => row % distinct),
    output,
  });
  return output;
}

export class KernelCase {
  #nextCopy = 0;

  private constructor(
    private readonly engine: Engine,
    private readonly copies: readonly LoadedLayer[],
    /** The copies, back to back. */
    readonly memory: Bytes,
  ) {}

  static async create(
    engine: Engine,
    scope: Scope,
    format: KernelFormat,
    weights: Matrix,
    totalBytes: number,
  ): Promise<KernelCase> {
    const settings = await resolveRecipe({
      ...format.recipe,
      ...(format.recipe.extends !== 'trellis' && { scales: { rule: 'min-max' } }),
      codebooks: { ...format.recipe.codebooks, iterations: 1 },
    });
    const rows = rowsOfMatrix(engine, weights);
    return withScope(async (temporary) => {
      const context = { engine, seed: 0, warn: (): void => {} };
      const gapless = temporary.matrix(weights.rows, weights.columns);
      await rows.read(0, gapless);
      const packed =
        settings.weights.format === 'float'
          ? undefined
          : await solveMatrix(context, temporary, gapless, settings);
      const size = residentBytes(packed?.layout ?? rows);
      const memory = scope.bytes(Math.ceil(totalBytes / size) * size);
      const first = await (packed
        ? loadPackedLayer(engine, scope, packed, memory)
        : loadFloatLayer(engine, rows, memory));
      const bytes = memory.range(0, size).read(new Uint8Array(size));
      const copies = Array.from({ length: memory.size / size }, (_, copy) => {
        memory.write(bytes, copy * size);
        return { ...first, weights: { ...first.weights, offset: first.weights.offset + copy * size } };
      });
      return new KernelCase(engine, copies, memory);
    });
  }

  get weightBytes(): number {
    return this.memory.size / this.copies.length;
  }

  /** The seconds of one product, averaged over `count` of them, each on the copy that was used longest ago. */
  time(input: Matrix, output: Matrix, count: number): Promise<number> {
    return withScope(async (scope) => {
      const layers = Array.from({ length: count }, () => this.copies[this.#nextCopy++ % this.copies.length]!);
      const plan = linearPlan(scope, layers).handle;
      return (
        (await secondsOf(() =>
          this.engine.runAll((submit) => {
            submit('runPlan', { plan, rows: input.rows, ports: [input, output] });
            submit('finish', {});
          }),
        )) / count
      );
    });
  }
}
