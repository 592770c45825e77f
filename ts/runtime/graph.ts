// What an architecture file builds: operations on values, with parameters known only by name and shape.
import type { ActivationFunction, EmbedIndex } from '../native/operations.js';
import { sumOf } from '../common/numbers.js';
import type { InputTransform } from './input-transform.js';

/** Some columns of the output of a node, one row per token. */
export interface Value {
  node: Node;
  offset: number;
  width: number;
}

/** A matrix of weights, named as in the checkpoint without `.weight`. */
export interface Layer {
  name: string;
  outputs: number;
  inputs: number;
  /** A tied embedding is its model's head. */
  role: 'block' | 'head' | 'embedding' | 'positions';
  /** Stored as [inputs, outputs]. */
  transposed?: boolean;
  bias?: boolean;
  /** It reads a rotated residual stream. */
  rotatedInput?: boolean;
  /** It is small and decides the answer, so recipes leave it in floats. */
  precise?: boolean;
}

export interface Rotary {
  /** One for each pair. They may cover only the first dimensions of a head. */
  frequencies: Float32Array;
  scale: number;
  /** The base of the frequencies before any scaling. */
  theta: number;
  /** Their scaling. `usual` is false for YaRN with ramps of its own. */
  scaling?: { kind: string; factor: number; originalContext: number; usual: boolean };
  /** Frequencies for all of a sequence that is longer than `after`. */
  long?: { frequencies: Float32Array; after: number };
}

/** A learnt bias on attention's scores, by the distance from the query to the key. */
export interface DistanceBias {
  /** Of a tensor of [buckets, heads]. */
  name: string;
  buckets: number;
  /** For each distance, with 0 in the middle. */
  bucketOf: Int32Array;
  /** An earlier stage has it too. */
  borrowed: boolean;
}

/** A tensor that is never packed. */
export interface SmallTensor {
  shape: readonly number[];
  borrowed?: boolean;
}

export interface AttentionSettings {
  /** Of the module in the checkpoint. */
  name: string;
  headSize: number;
  scale: number;
  /** How many positions a query sees, itself included. A bidirectional one sees as many ahead. */
  window?: number;
  rotary?: Rotary;
  distanceBias?: DistanceBias;
  /** Otherwise causal. */
  bidirectional?: boolean;
  /** Each head of queries and keys takes a Hadamard transform, which leaves their products as they are. */
  rotated?: boolean;
}

export type NodeKind =
  | { kind: 'input' }
  | { kind: 'embed'; layer: Layer; index: EmbedIndex; padToken?: number }
  | { kind: 'linear'; layer: Layer }
  | {
      kind: 'norm';
      weight?: string;
      bias?: string;
      size: number;
      epsilon: number;
      centered: boolean;
      plusOne?: boolean;
    }
  | { kind: 'rotate'; transform: InputTransform; reverse?: boolean; centered?: boolean }
  | { kind: 'activate'; function: ActivationFunction }
  | ({ kind: 'attention' } & AttentionSettings)
  | { kind: 'scale'; factor: number }
  | { kind: 'add' };

export type Node = NodeKind & { operands: Value[]; width: number };

export type AttentionNode = Extract<Node, { kind: 'attention' }>;

export type EmbedNode = Extract<Node, { kind: 'embed' }>;

export type LinearNode = Extract<Node, { kind: 'linear' }>;

export type NormNode = Extract<Node, { kind: 'norm' }>;

export class Graph {
  readonly nodes: Node[] = [];

  input(width: number): Value {
    return this.append({ kind: 'input' }, [], width);
  }

  embed(layer: Layer, index: EmbedIndex = 'token'): Value {
    return this.append({ kind: 'embed', layer, index }, [], layer.inputs);
  }

  /** RoBERTa's positions: the pad token takes its own number, and the others count on from there. */
  embedUnpadded(layer: Layer, padToken: number): Value {
    return this.append({ kind: 'embed', layer, index: 'position', padToken }, [], layer.inputs);
  }

  linear(x: Value, layer: Layer): Value {
    return this.append({ kind: 'linear', layer }, [x], layer.outputs);
  }

  layerNorm(
    x: Value,
    name: string,
    epsilon: number,
    parts: readonly [string, string] = ['weight', 'bias'],
  ): Value {
    const [weight, bias] = [`${name}.${parts[0]}`, `${name}.${parts[1]}`];
    return this.append({ kind: 'norm', weight, bias, size: x.width, epsilon, centered: true }, [x], x.width);
  }

  /** Normalises each run of `size` columns. */
  rmsNorm(x: Value, name: string, epsilon: number, size: number = x.width): Value {
    return this.append(
      { kind: 'norm', weight: `${name}.weight`, size, epsilon, centered: false },
      [x],
      x.width,
    );
  }

  /** The same, with a gain of one plus the weight. */
  offsetRmsNorm(x: Value, name: string, epsilon: number, size: number = x.width): Value {
    const weight = `${name}.weight`;
    return this.append({ kind: 'norm', weight, size, epsilon, centered: false, plusOne: true }, [x], x.width);
  }

  /** An RMS norm without a weight. */
  plainNorm(x: Value, epsilon: number): Value {
    return this.append({ kind: 'norm', size: x.width, epsilon, centered: false }, [x], x.width);
  }

  /** activation(x), times `factor` in a gated layer. */
  activate(x: Value, activation: ActivationFunction, factor?: Value): Value {
    return this.append({ kind: 'activate', function: activation }, factor ? [x, factor] : [x], x.width);
  }

  /** With fewer keys than queries, neighbouring query heads share a key head. */
  attention(queries: Value, keys: Value, values: Value, settings: AttentionSettings): Value {
    return this.append({ kind: 'attention', ...settings }, [queries, keys, values], queries.width);
  }

  add(x: Value, y: Value): Value {
    return this.append({ kind: 'add' }, [x, y], x.width);
  }

  scale(x: Value, factor: number): Value {
    return this.append({ kind: 'scale', factor }, [x], x.width);
  }

  columns(x: Value, first: number, width: number): Value {
    return { node: x.node, offset: x.offset + first, width };
  }

  /** Each once, in order of first use. */
  layers(): Layer[] {
    return [...new Set(this.nodes.flatMap((node) => ('layer' in node ? [node.layer] : [])))];
  }

  attentionNames(): string[] {
    return this.nodes.flatMap((node) => (node.kind === 'attention' ? [node.name] : []));
  }

  /** The keys and values that one token adds to the cache. */
  cachedValues(): number {
    return this.nodes.reduce(
      (sum, node) => sum + (node.kind === 'attention' ? 2 * node.operands[1]!.width : 0),
      0,
    );
  }

  /** Biases and norm weights, by name. */
  smallTensors(): Map<string, SmallTensor> {
    const found = new Map<string, SmallTensor>();
    for (const node of this.nodes) {
      if (node.kind === 'linear' && node.layer.bias)
        found.set(`${node.layer.name}.bias`, { shape: [node.width] });
      if (node.kind === 'norm' && node.weight) found.set(node.weight, { shape: [node.size] });
      if (node.kind === 'norm' && node.bias) found.set(node.bias, { shape: [node.size] });
      if (node.kind === 'attention' && node.distanceBias && !found.has(node.distanceBias.name)) {
        const { name, buckets, borrowed } = node.distanceBias;
        found.set(name, { shape: [buckets, node.width / node.headSize], borrowed });
      }
    }
    return found;
  }

  /** How many values each of those has. */
  vectors(): Map<string, number> {
    return new Map(
      [...this.smallTensors()].map(([name, { shape }]) => [name, shape.reduce((a, b) => a * b)]),
    );
  }

  /** A tied pair counts once. */
  parameters(): number {
    return (
      sumOf(this.layers(), ({ outputs, inputs }) => outputs * inputs) +
      sumOf(this.vectors().values(), (length) => length)
    );
  }

  append(kind: NodeKind, operands: Value[], width: number): Value {
    const node = { ...kind, operands, width };
    this.nodes.push(node);
    return { node, offset: 0, width };
  }
}

/** A head that gives logits for labels. Those of one token are the text's. */
export interface Classifier {
  labels: readonly string[];
  token: 'first' | 'last';
  /** It does not count as the last. */
  padToken?: number;
}

/** A model in the three kinds of stage that can be loaded and run one at a time. */
export interface Architecture {
  /** A decoder's head gives logits. An encoder's gives a vector for each token, and it reads a text in one pass. */
  kind: 'decoder' | 'encoder';
  width: number;
  /** The number of decoder layers, or of an encoder's. */
  depth: number;
  vocabulary: number;
  context: number;
  /** A sequence that grows past this length has other keys, and is computed again. */
  shortContext?: number;
  classifier?: Classifier;
  embed(graph: Graph): Value;
  transformerLayer(graph: Graph, hidden: Value, index: number): Value;
  head(graph: Graph, hidden: Value): Value;
  /** What a decoder's head reads, if an embedder can pool it. */
  lastHidden?(graph: Graph, hidden: Value): Value;
}

export function wholeGraph(architecture: Architecture): { graph: Graph; output: Value } {
  const graph = new Graph();
  let hidden = architecture.embed(graph);
  for (let index = 0; index < architecture.depth; index++)
    hidden = architecture.transformerLayer(graph, hidden, index);
  return { graph, output: architecture.head(graph, hidden) };
}

/** The part of a graph that `values` depend on, without what only computes `known`. */
export function prunedGraph(graph: Graph, values: readonly Value[], known?: Value): Graph {
  const needed = new Set(values.map((value) => value.node));
  for (const node of graph.nodes.toReversed()) {
    if (node === known?.node) needed.delete(node);
    if (needed.has(node)) for (const operand of node.operands) needed.add(operand.node);
  }
  const pruned = new Graph();
  pruned.nodes.push(...graph.nodes.filter((node) => needed.has(node)));
  return pruned;
}
