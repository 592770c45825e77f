// The tensors whose rows or columns llama.cpp wants in another order.
import type { NodeOf } from '../../runtime/graph.js';

/** Each lists where the file's parts come from. */
export interface Order {
  rows?: readonly number[];
  /** Equal runs of columns. */
  columns?: readonly number[];
}

function range(count: number, first = 0): number[] {
  return Array.from({ length: count }, (_, at) => first + at);
}

export function rowsOfHeads(heads: readonly number[], size: number, first = 0): number[] {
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
 * move, with their columns in the layer after them. With `copies`, each gets a copy of its key head instead.
 */
export class DeltaHeads {
  readonly keyHeads: number;
  readonly #size: number;
  readonly #values: number[];
  readonly #channels: number[];

  constructor({ operands, keySize }: NodeOf<'delta'>, copies = false) {
    const [keyWidth, heads] = [operands[1]!.width, operands[3]!.width];
    const keyHeads = keyWidth / keySize;
    const sharing = heads / keyHeads;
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
