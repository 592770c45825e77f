// What the operations of a node take that is derived from its parameters. Plans and gradients share it.
import type { Matrix, Scope } from '../native/memory.js';
import type { AttentionShape } from '../native/operations.js';
import type { AttentionNode, DistanceBias, NormNode, Rotary } from './graph.js';
import type { Parameters } from './parameters.js';

export function gainsOf(
  { weight = '', plusOne }: NormNode,
  { vectors }: Parameters,
): Float32Array | undefined {
  return vectors
    .get(weight)
    ?.read()
    .map((value) => value + Number(plusOne ?? false));
}

export class NodeOperands {
  /** Layers with the same frequencies must be given the same memory, by which they share their angles. */
  readonly #rotaries = new Map<Rotary, Partial<AttentionShape>>();
  readonly #biases = new Map<string, Matrix>();

  constructor(
    private readonly scope: Scope,
    private readonly parameters: Parameters,
  ) {}

  gains(node: NormNode): Matrix | undefined {
    if (node.plusOne) return this.scope.vector(gainsOf(node, this.parameters)!);
    return this.parameters.vectors.get(node.weight ?? '');
  }

  attention({ headSize, scale, window, bidirectional, rotary, distanceBias }: AttentionNode): AttentionShape {
    return {
      headSize,
      scale,
      window,
      bidirectional,
      ...(rotary && this.#rotary(rotary)),
      distanceBias: distanceBias && this.#bias(distanceBias),
    };
  }

  #rotary(rotary: Rotary): Partial<AttentionShape> {
    const { frequencies, scale, long } = rotary;
    if (!this.#rotaries.has(rotary))
      this.#rotaries.set(rotary, {
        frequencies: this.scope.vector(frequencies),
        rotaryScale: scale,
        longFrequencies: long && this.scope.vector(long.frequencies),
        shortContext: long?.after,
      });
    return this.#rotaries.get(rotary)!;
  }

  /** A row for each head, with a column for each distance. */
  #bias({ name, buckets, bucketOf }: DistanceBias): Matrix {
    if (!this.#biases.has(name)) {
      const table = this.parameters.vectors.get(name)!.read();
      const [heads, distances] = [table.length / buckets, bucketOf.length];
      const values = Float32Array.from(
        { length: heads * distances },
        (_, at) => table[bucketOf[at % distances]! * heads + Math.floor(at / distances)]!,
      );
      this.#biases.set(name, this.scope.matrix(heads, distances).write(values));
    }
    return this.#biases.get(name)!;
  }
}
