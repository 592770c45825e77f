// A tile of a Hessian or a drift as a task. It adds the batches up in their order, so it has the bits of the whole product.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import { mostOf } from '../common/numbers.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import { productsOn } from '../solve/pool.js';
import {
  fillArray,
  getJson,
  invalidMessage,
  pieces,
  putArray,
  putJson,
  requireRoom,
  type Sink,
  type Source,
} from './arrays.js';

const tileSchema = z.strictObject({
  rows: z.int().min(1).max(LIMITS.inputs),
  columns: z.int().min(1).max(LIMITS.outputs),
  /** Both operands are the left one, and only the lower half is wanted. */
  isDiagonal: z.boolean(),
  batches: z
    .array(z.strictObject({ tokens: z.int().min(1).max(LIMITS.batchTokens), left: pieces, right: pieces }))
    .min(1),
});

export type Tile = z.infer<typeof tileSchema>;

const sumsSchema = z.strictObject({ sums: pieces });

/** The worker's side. Returns the hash of the result. */
export async function runTile(
  engine: Engine,
  objects: Sink & Source,
  request: string,
  signal?: AbortSignal,
): Promise<string> {
  const { rows, columns, isDiagonal, batches } = await getJson(objects, request, tileSchema);
  if (isDiagonal && rows !== columns) throw invalidMessage('a tile on the diagonal is not square');
  const most = mostOf(batches, ({ tokens }) => tokens);
  requireRoom(4 * (rows * columns + most * (rows + columns)));
  return withScope(async (scope) => {
    const output = isDiagonal ? scope.lowerHalf(rows) : scope.spreadMatrix(rows, columns);
    const [lefts, rights] = [scope.spreadMatrix(most, rows), scope.spreadMatrix(most, columns)];
    for (const batch of batches) {
      signal?.throwIfAborted();
      const [left, right] = await Promise.all([
        fillArray(objects, batch.left, lefts.rowRange(0, batch.tokens)),
        isDiagonal ? undefined : fillArray(objects, batch.right, rights.rowRange(0, batch.tokens)),
      ]);
      await productsOn(engine)({ left, right: right ?? left, output, lowerOnly: isDiagonal });
    }
    return putJson(objects, { sums: await putArray(objects, output, isDiagonal ? 'lower' : 'whole') });
  });
}

export async function fillTile(
  source: Source,
  result: string,
  { isDiagonal }: Tile,
  output: Matrix,
): Promise<void> {
  await fillArray(
    source,
    (await getJson(source, result, sumsSchema)).sums,
    output,
    isDiagonal ? 'lower' : 'whole',
  );
}
