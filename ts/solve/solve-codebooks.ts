import { evenSpans } from '../common/spans.js';
import {
  BLOCK_CODES_PER_OCTAVE,
  BLOCK_STEPS,
  codebookShapeOf,
  ROW_CODES_PER_OCTAVE,
  rowScalesOf,
} from '../formats/codebook.js';
import { type PackedLayer, sliceLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { updateCodebooks } from '../quantizers/codebook-update.js';
import { CodebookStorage, quantizeCodebooks } from '../quantizers/codebook.js';
import { largestOf, normsOf, type WeightProblem } from './weight-pieces.js';

/** A block's largest weight may pass its scale by half a step of both logarithms. */
const BLOCK_HEADROOM = 1.15;

/** How far the INT8 entries may reach at 2, 3 and 4 bits, in a row's RMS. Further, and they would be too coarse. */
const MOST_REACH = [24, 12, 8];

/** Rows that share a book must look alike, so each is scaled by its RMS, or with blocks by its largest weight. */
async function chooseRowScales({
  engine,
  pieces,
  packed: { layout, parts },
}: WeightProblem): Promise<Float32Array> {
  const sizes = new Float32Array(layout.outputs);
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
    (top / 127) * Math.min(reach * BLOCK_HEADROOM, MOST_REACH[layout.bits - 2]!),
  );
  const codes = Uint8Array.from(sizes, (size) =>
    Math.min(Math.round(ROW_CODES_PER_OCTAVE * Math.log2(top / size)), 255),
  );
  parts.weight_scale!.write(Float32Array.of(weightScale));
  parts.row_codes!.write(codes);
  return rowScalesOf(weightScale, codes);
}

/** GPTVQ's appendix I, if the layer has blocks. Returns a row of scales for each. */
async function normaliseBlocks(
  engine: Engine,
  scope: Scope,
  weights: Matrix,
  rowScales: Float32Array,
  { layout, parts }: PackedLayer,
): Promise<Matrix> {
  if (!parts.block_codes) return scope.vector(rowScales);
  const blocks = evenSpans(weights.rows, layout.groupSize);
  const [scales, codes] = [
    new Float32Array(blocks.length * weights.columns),
    new Float32Array(blocks.length * weights.columns),
  ];
  for (const [block, { first, count }] of blocks.entries()) {
    (await largestOf(engine, weights.rowRange(first, count))).forEach((largest, row) => {
      const octaves = Math.log2((127 * rowScales[row]!) / (BLOCK_HEADROOM * largest));
      const code = Math.min(
        Math.max(Math.round(BLOCK_CODES_PER_OCTAVE * octaves), 0),
        BLOCK_STEPS.length - 1,
      );
      codes[row * blocks.length + block] = code;
      scales[block * weights.columns + row] = rowScales[row]! * BLOCK_STEPS[code]!;
    });
  }
  const values = scope.matrix(weights.columns, blocks.length).write(codes);
  await engine.run('packRows', { values, bits: 4, bytes: parts.block_codes });
  return scope.matrix(blocks.length, weights.columns).write(scales);
}

export async function solveCodebooks(given: WeightProblem): Promise<void> {
  const { engine, pieces, packed, settings, hessian, feedback, signal } = given;
  const { bits, groupSize, bookRank } = packed.layout;
  const rowScales = await chooseRowScales(given);
  const storage = new CodebookStorage(codebookShapeOf(packed.layout).entries, bookRank);
  const fitting = {
    seeding: settings.codebooks.seeding,
    iterations: settings.codebooks.iterations,
    seed: packed.seed,
  };
  const steps = settings.afterwards.codebookUpdate;
  for await (const { first, count, weights } of pieces()) {
    await withScope(async (scope) => {
      const piece = sliceLayer(packed, first, count);
      const books = codebookShapeOf(piece.layout);
      const scales = await normaliseBlocks(
        engine,
        scope,
        weights,
        rowScales.subarray(first, first + count),
        piece,
      );
      const problem = { weights, books, storage, scales, groupSize, fitting, feedback, signal };
      const solution = await quantizeCodebooks(engine, scope, problem);
      const stored =
        hessian && steps > 0
          ? await updateCodebooks(engine, problem, solution, { hessian, steps })
          : solution.stored;
      piece.parts.codebooks!.write(new Int8Array(stored));

      const values = scope.spreadMatrix(count, books.vectors);
      await engine.run('transpose', { input: solution.codebooks.codes, output: values });
      await engine.run('packRows', { values, bits: bits * books.dimensions, bytes: piece.parts.codes! });
    });
  }
  packed.parts.basis?.write(storage.basis!);
}
