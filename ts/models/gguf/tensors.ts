// A GGUF file's tensors under the names, and in the order, that a graph reads them by.
import { setImmediate } from 'node:timers/promises';
import { LowbitError } from '../../common/errors.js';
import type { Checkpoint, TensorInfo } from '../../io/checkpoint.js';
import { GGML_TYPES } from '../../io/gguf/types.js';
import { excerpt } from '../../io/json.js';
import { CHUNK_BYTES } from '../../io/safetensors.js';
import type { Graph } from '../../runtime/graph.js';
import { type Family, ggufName } from './families.js';
import { DeltaHeads, interleavedHeads, type Order, rowsOfHeads } from './order.js';

/** A run of a stored tensor's bytes. */
interface Place {
  info: TensorInfo;
  stored: string;
  first: number;
  order?: Order;
  /** Of each FP32 value. */
  change?: (value: number) => number;
}

function withoutOnes(shape: readonly number[]): string {
  return shape.filter((size) => size !== 1).join(', ');
}

/** Undoes `order`, for rows of equal size. */
function reordered(stored: Uint8Array, rows: number, { rows: sources, columns = [0] }: Order): Uint8Array {
  const [moved, rowBytes] = [new Uint8Array(stored.length), stored.length / rows];
  const run = rowBytes / columns.length;
  for (let row = 0; row < rows; row++) {
    for (const [at, to] of columns.entries()) {
      const start = row * rowBytes + at * run;
      moved.set(stored.subarray(start, start + run), (sources?.[row] ?? row) * rowBytes + to * run);
    }
  }
  return moved;
}

export class GgufTensors {
  /** For the layers whose columns cannot move back without cutting blocks: the input's column for each. */
  readonly channels = new Map<string, Int32Array>();
  readonly #places = new Map<string, Place>();
  readonly #isTied: boolean;
  readonly #orderOf: (tensor: string, rows: number) => Order | undefined;

  constructor(
    private readonly file: Checkpoint,
    private readonly family: Family,
    graph: Graph,
  ) {
    const [delta] = graph.nodesOf('delta');
    const deltaHeads = delta && new DeltaHeads(delta);
    this.#isTied = graph.nodesOf('embed')[0]!.layer.role === 'head';
    const { headSize = 0 } = graph.nodesOf('attention')[0] ?? {};
    this.#orderOf = (tensor, rows) =>
      family.name === 'llama' && /\.[qk]_proj\./.test(tensor)
        ? interleavedHeads(rows, headSize)
        : deltaHeads?.orderOf(tensor);

    const kin = new Map<string, string[]>();
    const storedAs = new Map<string, string>();
    for (const { name, siblings = name } of graph.layers()) {
      (kin.get(siblings) ?? kin.set(siblings, []).get(siblings)!).push(name);
      storedAs.set(name, siblings);
    }
    const add = (tensor: string, shape: readonly number[]): void => {
      const [, module, part] = /^(.*)\.(\w+)$/.exec(tensor)!;
      const siblings = storedAs.get(module!) ?? module!;
      const experts = kin.get(siblings) ?? [module];
      this.#add(tensor, shape, `${siblings}.${part}`, experts.indexOf(module), experts.length);
    };
    for (const { name, outputs, inputs } of graph.layers()) add(`${name}.weight`, [outputs, inputs]);
    for (const [name, { shape }] of graph.smallTensors()) add(name, shape);
    // The file has a norm's whole gain, and the delta rule's rate in place of its logarithm.
    for (const node of graph.nodes) {
      if (node.kind === 'delta') this.#change(node.logRates, (rate) => Math.log(-rate));
      if (node.kind === 'norm' && node.plusOne) this.#change(node.weight!, (gain) => gain - 1);
    }
  }

  get tensors(): Map<string, TensorInfo> {
    return new Map([...this.#places].map(([name, { info }]) => [name, info]));
  }

  /** By the file's names. */
  get unused(): string[] {
    const used = new Set([...this.#places.values()].map(({ stored }) => stored));
    return [...this.file.tensors.keys()].filter((name) => !used.has(name));
  }

  readonly read: Checkpoint['read'] = async (name, consume) => {
    const { info, stored, first, order, change } = this.#places.get(name)!;
    if (!order && !change) return this.file.readPart(stored, first, info.bytes, consume);
    let bytes: Uint8Array = new Uint8Array(info.bytes);
    await this.file.readPart(stored, first, info.bytes, (chunk, offset) => bytes.set(chunk, offset));
    if (order) bytes = reordered(bytes, info.shape[0]!, order);
    if (change) bytes = new Uint8Array(new Float32Array(bytes.buffer).map(change).buffer);
    for (let offset = 0; offset < bytes.length; offset += CHUNK_BYTES) {
      consume(bytes.subarray(offset, offset + CHUNK_BYTES), offset);
      await setImmediate();
    }
  };

  #refuse(reason: string): LowbitError {
    return new LowbitError('INVALID_CHECKPOINT', `${this.file.folder}: ${reason}.`);
  }

  #add(name: string, shape: readonly number[], pattern: string, expert: number, experts: number): void {
    const apart = ggufName(this.family, pattern, this.#isTied);
    // An expert's gate and way up may be one matrix, the gate's rows first.
    const fused = apart.replace(/\.ffn_(gate|up)_exps\./, '.ffn_gate_up_exps.');
    const stored = this.file.tensors.get(apart) ?? this.file.tensors.get(fused);
    if (!stored) throw this.#refuse(`its keys call for the tensor ${excerpt(apart)}, which it lacks`);
    const halves = stored.name === apart ? 1 : 2;
    const expected = [experts, halves * shape[0]!, ...shape.slice(1)];
    const { weights } = GGML_TYPES.get(stored.dtype)!;
    if (withoutOnes(stored.shape) !== withoutOnes(expected) || shape.at(-1)! % weights !== 0)
      throw this.#refuse(
        `its keys call for ${excerpt(stored.name)} of shape [${withoutOnes(expected)}], but it is [${stored.shape.join(', ')}]`,
      );
    const bytes = stored.bytes / experts / halves;
    let order = this.#orderOf(name, shape[0]!);
    const run = order?.columns && shape[1]! / order.columns.length;
    if (run && run % weights !== 0) {
      this.channels.set(name, Int32Array.from(rowsOfHeads(order!.columns!, run)));
      order = undefined;
    }
    const first = bytes * (halves * expert + Number(halves > 1 && apart.includes('.ffn_up_')));
    this.#places.set(name, {
      info: { name, dtype: stored.dtype, shape, bytes, file: stored.file },
      stored: stored.name,
      first,
      order,
    });
  }

  #change(name: string, change: Place['change']): void {
    const place = this.#places.get(name)!;
    if (place.info.dtype !== 'F32')
      throw this.#refuse(`expected ${excerpt(place.stored)} to be F32, but it is ${place.info.dtype}`);
    place.change = change;
  }
}
