// The coordinator's side of a shared pass. Its windows are split over the workers, and so are the tiles of its products.
import { mostOf } from '../common/numbers.js';
import { evenSpans } from '../common/spans.js';
import { type Matrix, Scope } from '../native/memory.js';
import type { BatchProduct, Pass, PassHelp } from '../solve/pool.js';
import { getJson, invalidMessage, putJson } from './arrays.js';
import type { Batch, Task } from './batch.js';
import { blocksOf, fillBlocks, MOST_BLOCKS, putBlocks } from './column-blocks.js';
import { type StoredGraph, storedGraph } from './graphs.js';
import { MOST_BATCHES, observedSchema, putPass, putStage } from './passes.js';
import { fillTile, type Tile } from './tiles.js';

interface Sum {
  lowerOnly: boolean;
  batches: { tokens: number; left: string[][]; right: string[][] }[];
}

export class WorkersHelp implements PassHelp {
  readonly observed?: AsyncIterable<Matrix[]>;
  readonly #sums = new Map<Matrix, Sum>();
  /** Every block is fetched once for each block of the other operand, so there are just enough for a tile each. */
  readonly #blocks: number;

  constructor(
    private readonly batch: Pick<Batch, 'objects' | 'run'>,
    pass: Pass,
    private readonly workers: number,
  ) {
    this.#blocks = Math.min(Math.ceil(Math.sqrt(2 * workers)), MOST_BLOCKS);
    const graph = pass.model.foreign ? undefined : storedGraph(pass.stage, pass.values);
    // A norm takes less time than its values' way there and back.
    if (graph?.nodes.some(({ kind }) => kind === 'linear')) this.observed = this.#observe(pass, graph);
  }

  /** What came from the workers is in the store already, and is only hashed again. */
  readonly addProduct = async ({ left, right, output, lowerOnly = false }: BatchProduct): Promise<void> => {
    if (!this.#sums.has(output)) this.#sums.set(output, { lowerOnly, batches: [] });
    const lefts = await putBlocks(this.batch.objects, left, this.#blocks);
    const rights = right === left ? lefts : await putBlocks(this.batch.objects, right, this.#blocks);
    this.#sums.get(output)!.batches.push({ tokens: left.rows, left: lefts, right: rights });
  };

  async finishProducts(): Promise<void> {
    await this.batch.run([...this.#sums].flatMap(([output, sum]) => this.#tilesOf(output, sum)));
  }

  #tilesOf(output: Matrix, { lowerOnly, batches }: Sum): Task<void>[] {
    const columns = blocksOf(output.columns, this.#blocks);
    return blocksOf(output.rows, this.#blocks).flatMap((down, row) =>
      columns.slice(0, lowerOnly ? row + 1 : undefined).map((across, column) => {
        const tile: Tile = {
          rows: down.count,
          columns: across.count,
          isDiagonal: lowerOnly && row === column,
          batches: batches.map(({ tokens, left, right }) => ({
            tokens,
            left: left[row]!,
            right: right[column]!,
          })),
        };
        const place = output.rowRange(down.first, down.count).columnRange(across.first, across.count);
        return {
          kind: 'tile',
          name: 'A product',
          put: (sink) => putJson(sink, tile),
          take: (source, result) => fillTile(source, result, tile, place),
        };
      }),
    );
  }

  async *#observe(pass: Pass, graph: StoredGraph): AsyncGenerator<Matrix[]> {
    const { batches, values } = pass;
    const stage = await putStage(this.batch.objects, pass, graph, this.#blocks);
    // Each task fetches all the weights, so a worker gets only one.
    const tasks = evenSpans(
      batches.length,
      Math.min(Math.ceil(batches.length / this.workers), MOST_BATCHES),
    ).map(({ first, count }): Task<string[][][][]> => ({
      kind: 'pass',
      name: 'A calibration pass',
      put: (sink) => putPass(sink, stage, batches.slice(first, first + count)),
      async take(source, result) {
        const found = (await getJson(source, result, observedSchema)).batches;
        if (found.length !== count || found.some(({ length }) => length !== values.length))
          throw invalidMessage('it is of another pass');
        return found;
      },
    }));
    const stored = (await this.batch.run(tasks)).flat();
    const scope = new Scope();
    try {
      const rooms = values.map(({ width }) =>
        scope.spreadMatrix(
          mostOf(batches, ({ hidden }) => hidden.rows),
          width,
        ),
      );
      for (const [index, { hidden }] of batches.entries())
        yield await Promise.all(
          rooms.map((room, at) =>
            fillBlocks(this.batch.objects, stored[index]![at]!, room.rowRange(0, hidden.rows), this.#blocks),
          ),
        );
    } finally {
      scope.release();
    }
  }
}
