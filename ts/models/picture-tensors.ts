// The tensors of a float vision checkpoint, in the form that lowbit computes with and saves.
import type { Checkpoint } from '../io/checkpoint.js';
import { withEngine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { type DerivedTensor, withDerivedTensors } from '../runtime/derived-tensors.js';
import type { Architecture } from '../runtime/graph.js';
import { findTensor, FLOAT_TYPES, readVector } from '../runtime/tensors.js';

/** Stored as [outputs, channels, size, size]. It becomes a matrix whose columns go pixel by pixel, as patches do. */
export interface Convolution {
  name: string;
  outputs: number;
  channels: number;
  size: number;
  /** The batch norm after it, which goes into its weights and a bias. */
  norm?: string;
}

/** A ViT's table of positions also takes in its class tokens, and on the other rows the patches' bias. */
export interface Positions {
  name: string;
  rows: number;
  width: number;
  classTokens: readonly string[];
  bias: string;
}

export interface PictureArchitecture extends Architecture {
  convolutions: readonly Convolution[];
  positions?: Positions;
}

const NORM_PARTS = ['weight', 'bias', 'running_mean', 'running_var'];
const NORM_EPSILON = 1e-5;

class Folding {
  readonly derived = new Map<string, DerivedTensor>();
  readonly spent = new Set<string>();

  constructor(private readonly checkpoint: Checkpoint) {}

  convolution({ name, outputs, channels, size, norm }: Convolution): void {
    const stored = this.#take(`${name}.weight`, [outputs, channels, size, size]);
    const parts = norm ? NORM_PARTS.map((part) => this.#take(`${norm}.${part}`, [outputs])) : [];
    if (norm) this.spent.add(`${norm}.num_batches_tracked`);
    // norm(y) = gain * y + shift
    const affine = async (): Promise<{ gains: number[]; shifts: Float32Array }> => {
      const [weight, bias, mean, variance] = await Promise.all(parts.map((read) => read()));
      const gains = Array.from(weight!, (own, row) => own / Math.sqrt(variance![row]! + NORM_EPSILON));
      return { gains, shifts: bias!.map((own, row) => own - gains[row]! * mean![row]!) };
    };
    const taps = size * size;
    this.#derive(`${name}.weight`, [outputs, taps * channels], async () => {
      const [from, gains] = [await stored(), norm ? (await affine()).gains : []];
      const to = new Float32Array(from.length);
      for (let row = 0, next = 0; row < outputs; row++) {
        const [first, gain] = [next, gains[row] ?? 1];
        for (let tap = 0; tap < taps; tap++)
          for (let channel = 0; channel < channels; channel++)
            to[next++] = gain * from[first + channel * taps + tap]!;
      }
      return to;
    });
    if (norm) this.#derive(`${name}.bias`, [outputs], async () => (await affine()).shifts);
  }

  positions({ name, rows, width, classTokens, bias }: Positions): void {
    const table = this.#take(name, [1, rows, width]);
    const addends = [
      ...classTokens.map((token) => this.#take(token, [1, 1, width])),
      this.#take(bias, [width]),
    ];
    this.#derive(`${name}.weight`, [rows, width], async () => {
      const added = await Promise.all(addends.map((read) => read()));
      return (await table()).map(
        (value, at) => value + added[Math.min(Math.floor(at / width), classTokens.length)]![at % width]!,
      );
    });
  }

  #take(name: string, shape: number[]): () => Promise<Float32Array> {
    const info = findTensor(this.checkpoint, name, shape, FLOAT_TYPES);
    this.spent.add(name);
    return () =>
      withEngine({ threads: 1, device: 'cpu' }, (engine) =>
        withScope(async (scope) => (await readVector(engine, scope, this.checkpoint, info)).read()),
      );
  }

  #derive(name: string, shape: number[], values: () => Promise<Float32Array>): void {
    this.derived.set(name, {
      shape,
      compute: async (scope: Scope): Promise<Matrix> => scope.vector(await values()),
    });
  }
}

export function withPictureTensors(
  checkpoint: Checkpoint,
  { convolutions, positions }: PictureArchitecture,
): Checkpoint {
  const folding = new Folding(checkpoint);
  for (const convolution of convolutions) folding.convolution(convolution);
  if (positions) folding.positions(positions);
  const { tensors, read } = withDerivedTensors(checkpoint, folding.derived);
  const kept = [...tensors].filter(([name]) => folding.derived.has(name) || !folding.spent.has(name));
  return { ...checkpoint, tensors: new Map(kept), read };
}
