// What the operations of a node take that is derived from its parameters. Plans and gradients share it.
import type { Matrix, Scope } from '../native/memory.js';
import type { AttentionShape, DeltaShape } from '../native/operations.js';
import type { AttentionNode, DistanceBias, NodeOf, NormNode, Rotary } from './graph.js';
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

export function factorOf({ factor, weight }: NodeOf<'scale'>, { vectors }: Parameters): number {
  return weight ? vectors.get(weight)!.read()[0]! : factor;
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

  attention({
    headSize,
    scale,
    window,
    bidirectional,
    rotary,
    distanceBias,
    sinks,
  }: AttentionNode): AttentionShape {
    return {
      headSize,
      scale,
      window,
      bidirectional,
      ...(rotary && this.#rotary(rotary)),
      distanceBias: distanceBias && this.#bias(distanceBias),
      sinks: this.parameters.vectors.get(sinks ?? ''),
    };
  }

  delta({ keySize, valueSize, logRates, stepBiases }: NodeOf<'delta'>): DeltaShape {
    const { vectors } = this.parameters;
    return { keySize, valueSize, logRates: vectors.get(logRates)!, stepBiases: vectors.get(stepBiases)! };
  }

  /** A row for each tap. */
  taps({ weight, taps, width }: NodeOf<'convolve'>): Matrix {
    const byChannel = this.parameters.vectors.get(weight)!.read();
    return this.scope
      .matrix(taps, width)
      .write(byChannel.map((_, at) => byChannel[(at % width) * taps + Math.floor(at / width)]!));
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
