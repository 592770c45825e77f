// What a packed layer computes on sample inputs, and how far that is from the float layer.
import { type PackedLayer, sliceLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { linearPlan } from '../runtime/packed-matrix.js';
import { loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import type { WeightPieces } from './weight-pieces.js';

/** Some output channels from `first`, with a row for each token. The user may overwrite them. */
export interface OutputErrors {
  first: number;
  /** Of the packed layer. */
  outputs: Matrix;
  /** The float layer's outputs, less those. */
  errors: Matrix;
}

/** A piece at a time, in memory that the next one overwrites. */
export async function* productErrors(
  engine: Engine,
  scope: Scope,
  pieces: WeightPieces,
  packed: PackedLayer,
  sample: Matrix,
): AsyncGenerator<OutputErrors> {
  const room = [0, 1].map(() => scope.spreadMatrix(sample.rows, pieces.size));
  for await (const { first, count, weights } of pieces.all()) {
    const [outputs, errors] = room.map((matrix) => matrix.columnRange(0, count)) as [Matrix, Matrix];
    await withScope(async (temporary) => {
      const own = sliceLayer(packed, first, count);
      const layer = await loadPackedLayer(engine, temporary, own, temporary.bytes(residentBytes(own.layout)));
      const plan = linearPlan(temporary, [layer]).handle;
      await Promise.all([
        engine.run('runPlan', { plan, rows: sample.rows, ports: [sample, outputs] }),
        engine.run('multiply', { left: sample, right: weights, output: errors }),
        engine.run('combine', { a: 1, x: errors, b: -1, y: outputs, output: errors }),
      ]);
    });
    yield { first, outputs, errors };
  }
}
