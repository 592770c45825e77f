// GPTVQ's codebook update. With the codes fixed, the weights are a linear map A of the codebooks' entries, so the change
// c with the least output error solves
//
//     A' H A c = A' H (weights - rounded)
//
// Each run of output channels that shares codebooks is a system of its own. Conjugate gradients solve them side by side.
import { roundToInt8 } from '../codecs/codebook.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import { readDiagonal } from './cholesky.js';
import type { CodebookProblem, CodebookSolution } from './codebook.js';

/** A system stops here, in its squared residual. Further iterations would follow rounding noise into directions that H lacks. */
const SOLVED = 1e-6;

/** Vectors that are cut into `systems` equal parts. */
class Systems {
  constructor(private readonly systems: number) {}

  dots(a: Float32Array, b: Float32Array): Float64Array {
    const size = a.length / this.systems;
    return Float64Array.from({ length: this.systems }, (_, system) => {
      let sum = 0;
      for (let at = system * size; at < (system + 1) * size; at++) sum += a[at]! * b[at]!;
      return sum;
    });
  }

  /** a + factor * b, with a factor for each system. One that is not finite counts as 0. */
  plus(a: Float32Array, factorOf: (system: number) => number, b: Float32Array): Float32Array {
    const [sum, size] = [a.slice(), a.length / this.systems];
    for (let system = 0; system < this.systems; system++) {
      const factor = factorOf(system);
      for (let at = system * size; Number.isFinite(factor) && at < (system + 1) * size; at++)
        sum[at]! += factor * b[at]!;
    }
    return sum;
  }
}

/** Returns the codebooks to store. Those whose rounding to INT8 would undo the gain stay as they are. */
export function updateCodebooks(
  engine: Engine,
  { weights, shape, storage, signal }: CodebookProblem,
  { codebooks, stored }: CodebookSolution,
  { hessian, iterations }: { hessian: Matrix; iterations: number },
): Promise<Float32Array> {
  return withScope(async (scope) => {
    const centroids = scope.matrix(shape.down, shape.across * shape.entries * shape.dimensions);
    const [values, weighted] = [0, 1].map(() => scope.spreadMatrix(weights.rows, weights.columns)) as [
      Matrix,
      Matrix,
    ];
    const map = { codebooks, centroids, bookColumns: shape.bookColumns };
    const expand = (entries: Float32Array): Promise<unknown> => {
      centroids.write(entries);
      return engine.run('expandCodebooks', { ...map, values });
    };
    const pullBack = async (): Promise<Float32Array> => {
      signal?.throwIfAborted();
      await engine.run('multiply', { left: hessian, right: values, output: weighted });
      await engine.run('sumByCode', { ...map, values: weighted });
      return centroids.read();
    };
    const curve = async (entries: Float32Array): Promise<Float32Array> => expand(entries).then(pullBack);

    const before = storage.read(stored);
    await expand(before.map(() => 1));
    const channelFactors = scope.vector(await readDiagonal(engine, scope, hessian));
    await engine.run('sumByCode', { ...map, values, channelFactors });
    const diagonal = storage.collect(centroids.read(), true);
    const precondition = (vector: Float32Array): Float32Array =>
      vector.map((value, at) => (diagonal[at]! > 0 ? value / diagonal[at]! : 0));

    await expand(before);
    await engine.run('combine', { a: 1, x: weights, b: -1, y: values, output: values });
    const slope = await pullBack();

    const systems = new Systems(shape.down);
    let solution = stored;
    let residual = storage.collect(slope);
    let direction = precondition(residual);
    let sizes = systems.dots(residual, direction);
    const solved = sizes.map((size) => size * SOLVED);
    for (let iteration = 0; iteration < iterations; iteration++) {
      sizes = sizes.map((size, system) => (size > solved[system]! ? size : NaN));
      const bent = storage.collect(await curve(storage.expand(direction)));
      const [curvatures, earlier] = [systems.dots(direction, bent), sizes];
      solution = systems.plus(solution, (system) => earlier[system]! / curvatures[system]!, direction);
      residual = systems.plus(residual, (system) => -earlier[system]! / curvatures[system]!, bent);
      const preconditioned = precondition(residual);
      const next = systems.dots(residual, preconditioned);
      direction = systems.plus(preconditioned, (system) => next[system]! / earlier[system]!, direction);
      sizes = next;
    }

    const updated = roundToInt8(solution);
    const change = storage.read(updated).map((entry, at) => entry - before[at]!);
    const [gains, costs] = [systems.dots(change, slope), systems.dots(change, await curve(change))];
    const size = stored.length / shape.down;
    return stored.map((value, at) =>
      2 * gains[Math.floor(at / size)]! > costs[Math.floor(at / size)]! ? updated[at]! : value,
    );
  });
}
