// Bit-split weights: rounded as integers with one scale for a row, and then taken apart.
import { evenSpans } from '../../common/spans.js';
import { type Scope, withScope } from '../../native/memory.js';
import type { WeightProblem } from '../problem.js';
import { integerGrids, solveScalars } from '../scalar/solver.js';
import { bitRows, partBytes, pieceRows } from '../shape.js';
import { LOW_BITS, splitCodes, splitShape } from './storage.js';

/** The high part's size is known only at the end, so its tensors are replaced by ones that `scope` owns. */
export function solveSplit(problem: WeightProblem, scope: Scope): Promise<void> {
  const { engine, shape, parts, settings } = problem;
  const { outputs, inputs, split = 'halved' } = shape;
  const { gridBits, digitBits } = splitShape(split);
  return withScope(async (temporary) => {
    const rowBytes = (values: number, bits: number): number => partBytes(bitRows('', 1, values, bits));
    const wholeCodes = temporary.bytes(outputs * rowBytes(inputs, gridBits));
    const grids = integerGrids({ ...shape, bits: gridBits }, settings);
    await solveScalars(
      { ...problem, parts: { ...parts, codes: wholeCodes } },
      { ...grids, form: { ...grids.form, floatScales: true }, symmetric: true },
    );

    const size = pieceRows(shape);
    const [piece, chosen] = [temporary.spreadMatrix(size, inputs), temporary.spreadMatrix(size, inputs)];
    const codes = splitCodes(split);
    /** Calls `use` on each piece of the layer, with every code replaced by its `meaning`. */
    const forPieces = async (
      meaning: (code: (typeof codes)[number]) => number,
      use: (values: typeof piece, first: number) => Promise<unknown>,
    ): Promise<void> => {
      const table = temporary.vector(Float32Array.from(codes, meaning));
      for (const { first, count } of evenSpans(outputs, size)) {
        const bytes = wholeCodes.range(
          first * rowBytes(inputs, gridBits),
          count * rowBytes(inputs, gridBits),
        );
        await engine.run('unpackRows', { bytes, bits: gridBits, table, values: piece.rowRange(0, count) });
        await use(piece.rowRange(0, count), first);
      }
    };
    const pack = (values: typeof piece, bits: number, part: string, first: number): Promise<unknown> => {
      const each = rowBytes(values.columns, bits);
      return engine.run('packRows', {
        values,
        bits,
        bytes: parts[part]!.range(first * each, values.rows * each),
      });
    };

    await forPieces(
      ({ low }) => low,
      (values, first) => pack(values, LOW_BITS, 'codes', first),
    );
    const [counts, dots] = [new Float64Array(inputs), temporary.matrix(1, inputs)];
    await forPieces(
      ({ digit }) => Number(digit !== 0),
      async (values) => {
        await engine.run('columnDots', { x: values, y: values, dots });
        dots.read().forEach((count, channel) => (counts[channel]! += count));
      },
    );
    // With the busiest channels side by side, one lookup serves several of a row's weights.
    const channels = Int32Array.from(counts.keys())
      .filter((channel) => counts[channel]! > 0)
      .toSorted((a, b) => counts[b]! - counts[a]! || a - b);
    shape.highChannels = channels.length;
    shape.highWeights = counts.reduce((a, b) => a + b);
    parts.high_channels = scope.copyOf(channels);
    parts.high_digits = scope.bytes(outputs * rowBytes(channels.length, digitBits));
    if (channels.length === 0) return;
    await forPieces(
      ({ digit }) => digit,
      async (input, first) => {
        const output = chosen.rowRange(0, input.rows).columnRange(0, channels.length);
        const rows = Int32Array.from({ length: input.rows }, (_, row) => row);
        await engine.run('gather', { input, rows, columns: channels, output });
        await pack(output, digitBits, 'high_digits', first);
      },
    );
  });
}
