// The tensors whose rows or columns llama.cpp wants in another order.
import { FORMATS } from '../formats/table.js';
import type { Graph, NodeOf } from '../runtime/graph.js';
import { packedLayout } from '../runtime/tensors.js';
import type { ExportJob } from './target.js';

/** Each lists where the file's parts come from. */
export interface Order {
  rows?: readonly number[];
  /** Equal runs of columns, each of whole blocks. */
  columns?: readonly number[];
}

function range(count: number, first = 0): number[] {
  return Array.from({ length: count }, (_, at) => first + at);
}

function rowsOfHeads(heads: readonly number[], size: number, first = 0): number[] {
  return heads.flatMap((head) => range(size, first + head * size));
}

/** llama.cpp's Llama turns neighbouring channels together, where transformers pairs the two halves of a head. */
export function interleavedHeads(rows: number, headSize: number): Order {
  return {
    rows: range(rows).map(
      (row) => row - (row % headSize) + ((row % headSize) >> 1) + (row & 1) * (headSize / 2),
    ),
  };
}

/**
 * In llama.cpp's delta rule, value head h reads key head h % keyHeads, where here neighbours share one. So the value heads
 * move, with their columns in the layer after them. If that would cut blocks, each gets a copy of its key head instead.
 */
export class DeltaHeads {
  readonly keyHeads: number;
  readonly #size: number;
  readonly #values: number[];
  readonly #channels: number[];

  constructor({ model, warn }: ExportJob, graph: Graph, { operands, keySize }: NodeOf<'delta'>) {
    const [keyWidth, heads] = [operands[1]!.width, operands[3]!.width];
    const keyHeads = keyWidth / keySize;
    const sharing = heads / keyHeads;
    const cutsBlocks = graph.layers().some((layer) => {
      const layout = layer.name.endsWith('.out_proj') ? packedLayout(model, layer) : undefined;
      return layout && keySize % (FORMATS[layout.format].gguf?.weights ?? 1) !== 0;
    });
    const copies = cutsBlocks && sharing > 1;
    if (copies)
      warn(
        'The blocks of "out_proj" span several heads, so the file repeats the delta rule\'s key heads. It is smaller with q4_0 or q8_0 there.',
      );
    const keys = copies ? range(heads).map((head) => Math.floor(head / sharing)) : range(keyHeads);
    this.keyHeads = keys.length;
    this.#size = keySize;
    this.#values = copies
      ? range(heads)
      : range(heads).map((place) => (place % keyHeads) * sharing + Math.floor(place / keyHeads));
    this.#channels = [keys, keys, this.#values].flatMap((own, part) =>
      rowsOfHeads(own, keySize, part * keyWidth),
    );
  }

  orderOf(tensor: string): Order | undefined {
    const part = /\.linear_attn\.(\w+)/.exec(tensor)?.[1];
    if (part === 'in_proj_qkv' || part === 'conv1d') return { rows: this.#channels };
    if (part === 'in_proj_z') return { rows: rowsOfHeads(this.#values, this.#size) };
    if (part === 'out_proj')
      return this.#values.every((head, place) => head === place) ? undefined : { columns: this.#values };
    return part && part !== 'norm' ? { rows: this.#values } : undefined;
  }
}

/** RoBERTa's first position follows its pad token's, and llama.cpp's is 0. */
export function fromFirstPosition(rows: number, padToken: number): Order {
  return { rows: range(rows - padToken - 1, padToken + 1) };
}
