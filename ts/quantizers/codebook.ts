// GPTVQ: each column of codebooks is fitted to the weights as error feedback has left them, and then rounds them.
import { codebooksFromBasis, type CodebookShape, roundToInt8 } from '../codecs/codebook.js';
import type { Engine } from '../native/engine.js';
import type { Codebooks, Seeding } from '../native/jobs.js';
import type { Matrix, Scope } from '../native/memory.js';
import { type Feedback, roundInOrder } from './error-feedback.js';
import { basisOf, coefficientsOf, sortEachCodebook, timesBasis } from './low-rank.js';

/** Between a codebook's entries and the INT8 values that a file holds for it: themselves, or coefficients. */
export class CodebookStorage {
  /** Found from the first codebooks that are stored. */
  basis?: Float32Array;

  constructor(
    private readonly entries: number,
    private readonly rank?: number,
  ) {}

  store(centroids: Float32Array): Float32Array {
    if (!this.rank) return roundToInt8(centroids);
    const sorted = sortEachCodebook(centroids, this.entries);
    this.basis ??= basisOf(sorted, this.entries, this.rank);
    return roundToInt8(coefficientsOf(sorted, this.basis, this.rank));
  }

  /** Linear, and so without the rounding that a reader applies. */
  expand(stored: Float32Array): Float32Array {
    return this.rank ? codebooksFromBasis(stored, this.basis!, this.rank) : stored;
  }

  /** The transpose of `expand`, or with `squared` that of its matrix with each element squared. */
  collect(centroids: Float32Array, squared: boolean = false): Float32Array {
    if (!this.rank) return centroids;
    return timesBasis(
      centroids,
      squared ? this.basis!.map((value) => value * value) : this.basis!,
      this.rank,
    );
  }

  read(stored: Float32Array): Float32Array {
    return roundToInt8(this.expand(stored));
  }
}

export interface CodebookProblem {
  /** A row for each input channel. */
  weights: Matrix;
  shape: CodebookShape;
  storage: CodebookStorage;
  /** A row for each group of `groupSize` input channels. */
  scales: Matrix;
  groupSize: number;
  fitting: { seeding: Seeding; iterations: number; seed: number };
  feedback: Feedback;
  signal?: AbortSignal;
}

export interface CodebookSolution {
  codebooks: Codebooks;
  /** [down, across, stored] */
  stored: Float32Array;
}

export async function quantizeCodebooks(
  engine: Engine,
  scope: Scope,
  { weights, shape, storage, scales, groupSize, fitting, feedback, signal }: CodebookProblem,
): Promise<CodebookSolution> {
  const { dimensions, entries, bookRows, bookColumns, down, across, stored: size } = shape;
  const codes = scope.spreadMatrix(shape.vectors, weights.columns);
  const codebooks: Codebooks = {
    inputs: weights.rows,
    dimensions,
    entries,
    bookRows,
    groupSize,
    scales,
    codes,
  };
  const centroids = scope.matrix(down, entries * dimensions);
  const stored = new Float32Array(down * across * size);
  await roundInOrder(
    engine,
    scope,
    { weights, feedback, signal },
    async ({ first, count }, targets, factor, rounded) => {
      const channels = feedback.ordering.channels.subarray(first, first + count);
      const span = { codebooks, centroids, targets, channels, factor };
      await engine.run('fitCodebooks', { ...span, ...fitting });
      // Codes are chosen for the codebooks as they will be read, so that feedback makes up for their rounding too.
      const own = storage.store(centroids.read());
      centroids.write(storage.read(own));
      const column = Math.floor(channels[0]! / bookColumns);
      for (let row = 0; row < down; row++)
        stored.set(own.subarray(row * size, (row + 1) * size), (row * across + column) * size);
      await engine.run('roundToCodebooks', { ...span, rounded });
    },
  );
  return { codebooks, stored };
}
