import { evenSpans } from '../../common/spans.js';
import type { Engine } from '../../native/engine.js';
import { type Matrix, type Scope, withScope } from '../../native/memory.js';
import { updateCodebooks } from '../../quantizers/codebook-update.js';
import { CodebookStorage, quantizeCodebooks } from '../../quantizers/codebook.js';
import { largestOf, normsOf } from '../../quantizers/columns.js';
import type { WeightProblem } from '../problem.js';
import { type Parts, sliceParts } from '../shape.js';
import {
  codebookShapeOf,
  GROUP_CODES_PER_OCTAVE,
  GROUP_SCALES,
  ROW_CODES_PER_OCTAVE,
  rowScalesOf,
} from './storage.js';

/** A group's largest weight may pass its scale by half a code of both logarithms. */
const GROUP_HEADROOM = 1.15;

/** How far the INT8 entries may reach at 2, 3 and 4 bits, in a row's RMS. Further, and they would be too coarse. */
const MOST_REACH = [24, 12, 8];

/** Rows that share a codebook must look alike, so each is scaled by its RMS, or with groups by its largest weight. */
async function chooseRowScales({ engine, pieces, shape, parts }: WeightProblem): Promise<Float32Array> {
  const sizes = new Float32Array(shape.outputs);
  let reach = 1;
  for await (const { first, weights } of pieces()) {
    const largest = await largestOf(engine, weights);
    const own = parts.block_codes
      ? largest
      : (await normsOf(engine, weights)).map((norm) => norm / Math.sqrt(weights.rows));
    sizes.set(own, first);
    reach = own.reduce((most, size, row) => Math.max(most, largest[row]! / size || 0), reach);
  }
  const top = sizes.reduce((a, b) => Math.max(a, b), 2 ** -80);
  const weightScale = Math.fround(
    (top / 127) * Math.min(reach * GROUP_HEADROOM, MOST_REACH[shape.bits - 2]!),
  );
  const codes = Uint8Array.from(sizes, (size) =>
    Math.min(Math.round(ROW_CODES_PER_OCTAVE * Math.log2(top / size)), 255),
  );
  parts.weight_scale!.write(Float32Array.of(weightScale));
  parts.row_codes!.write(codes);
  return rowScalesOf(weightScale, codes);
}

/** GPTVQ's appendix I, if the layer has groups. Returns a row of scales for each. */
async function normaliseGroups(
  engine: Engine,
  scope: Scope,
  weights: Matrix,
  rowScales: Float32Array,
  { groupSize, parts }: { groupSize: number; parts: Parts },
): Promise<Matrix> {
  if (!parts.block_codes) return scope.vector(rowScales);
  const groups = evenSpans(weights.rows, groupSize);
  const [scales, codes] = [
    new Float32Array(groups.length * weights.columns),
    new Float32Array(groups.length * weights.columns),
  ];
  for (const [group, { first, count }] of groups.entries()) {
    (await largestOf(engine, weights.rowRange(first, count))).forEach((largest, row) => {
      const octaves = Math.log2((127 * rowScales[row]!) / (GROUP_HEADROOM * largest));
      const code = Math.min(
        Math.max(Math.round(GROUP_CODES_PER_OCTAVE * octaves), 0),
        GROUP_SCALES.length - 1,
      );
      codes[row * groups.length + group] = code;
      scales[group * weights.columns + row] = rowScales[row]! * GROUP_SCALES[code]!;
    });
  }
  const values = scope.matrix(weights.columns, groups.length).write(codes);
  await engine.run('packRows', { values, bits: 4, bytes: parts.block_codes });
  return scope.matrix(groups.length, weights.columns).write(scales);
}

export async function solveCodebooks(given: WeightProblem): Promise<void> {
  const { engine, pieces, shape, parts, settings, seed, hessian, feedback, signal } = given;
  const { bits, groupSize, bookRank } = shape;
  const rowScales = await chooseRowScales(given);
  const storage = new CodebookStorage(codebookShapeOf(shape).entries, bookRank);
  const fitting = {
    seeding: settings.codebooks.seeding,
    iterations: settings.codebooks.iterations,
    seed,
  };
  const iterations = settings.afterwards.codebookUpdate;
  for await (const { first, count, weights } of pieces()) {
    await withScope(async (scope) => {
      const own = sliceParts(given.stored, parts, { first, count });
      const counts = codebookShapeOf({ ...shape, outputs: count });
      const scales = await normaliseGroups(engine, scope, weights, rowScales.subarray(first, first + count), {
        groupSize,
        parts: own,
      });
      const problem = { weights, shape: counts, storage, scales, groupSize, fitting, feedback, signal };
      const solution = await quantizeCodebooks(engine, scope, problem);
      const stored =
        hessian && iterations > 0
          ? await updateCodebooks(engine, problem, solution, { hessian, iterations })
          : solution.stored;
      own.codebooks!.write(new Int8Array(stored));

      const values = scope.spreadMatrix(count, counts.vectors);
      await engine.run('transpose', { input: solution.codebooks.codes, output: values });
      await engine.run('packRows', { values, bits: bits * counts.dimensions, bytes: own.codes! });
    });
  }
  parts.basis?.write(storage.basis!);
}
