// What an architecture file builds: operations on values, with parameters known only by name and shape.
import type { ActivationFunction, ClampedGate, EmbedIndex, Patches, Pooling } from '../native/operations.js';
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
  /** Of an expert's layer: its name with * for the expert, which all that mixture's layers of its kind match. */
  siblings?: string;
}

export interface Rotary {
  /** One for each pair. They may cover only the first dimensions of a head. */
  frequencies: Float32Array;
  scale: number;
  /** The base of the frequencies before any scaling. */
  theta: number;
  /** Their scaling. `usual` is false for YaRN with ramps of its own, and `untruncated` says that they need not end at whole pairs. */
  scaling?: { kind: string; factor: number; originalContext: number; usual: boolean; untruncated?: boolean };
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
  /** It is not trained. */
  frozen?: boolean;
}

export interface AttentionSettings {
  /** Of the module in the checkpoint that makes its keys and values. Attentions of one name share their cache. */
  name: string;
  headSize: number;
  scale: number;
  /** How many positions a query sees, itself included. A bidirectional one sees as many ahead. */
  window?: number;
  rotary?: Rotary;
  distanceBias?: DistanceBias;
  /** The name of a score for each head, which takes a share of the softmax and has no value. */
  sinks?: string;
  /** Otherwise causal. */
  bidirectional?: boolean;
  /** Each head of queries and keys takes a Hadamard transform, which leaves their products as they are. */
  rotated?: boolean;
}

/** lib/core/plan.h has the rule. */
export interface DeltaSettings {
  keySize: number;
  valueSize: number;
  /** The names of two numbers for each value head. */
  logRates: string;
  stepBiases: string;
}

export interface RouterSettings {
  /** How many experts take a token. */
  chosen: number;
  /** Whether their weights add up to one. */
  normalized: boolean;
  /** The name of a factor for each expert's weight. */
  scales?: string;
}

/** A graph of its own, which runs on the tokens that are routed to it. */
export interface Expert {
  graph: Graph;
  input: Value;
  output: Value;
}

export type NodeKind =
  | { kind: 'input' }
  | { kind: 'pixels' }
  | { kind: 'patches'; patches: Patches; pooling: Pooling }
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
  | { kind: 'activate'; function: ActivationFunction; clamped?: ClampedGate }
  | ({ kind: 'attention' } & AttentionSettings)
  | { kind: 'convolve'; weight: string; taps: number }
  | ({ kind: 'delta' } & DeltaSettings)
  | ({ kind: 'route' } & RouterSettings)
  | { kind: 'experts'; experts: Expert[] }
  | { kind: 'scale'; factor: number; weight?: string }
  | { kind: 'join' }
  | { kind: 'add' };

/** In a convolutional network a token is a whole picture, and a node has a row for each of its `places`. Elsewhere that is 1. */
export type Node = NodeKind & { operands: Value[]; width: number; places: number };

export type AttentionNode = Extract<Node, { kind: 'attention' }>;

export type NodeOf<Kind extends Node['kind']> = Extract<Node, { kind: Kind }>;

export type EmbedNode = Extract<Node, { kind: 'embed' }>;

export type LinearNode = Extract<Node, { kind: 'linear' }>;

export type NormNode = Extract<Node, { kind: 'norm' }>;

export function wholeOf(node: Node): Value {
  return { node, offset: 0, width: node.width };
}

export class Graph {
  /** `isWhole` says that it will not be cut into stages. */
  constructor(
    readonly nodes: Node[] = [],
    private readonly isWhole = false,
  ) {}

  input(width: number, places = 1): Value {
    return this.append({ kind: 'input' }, [], width, places);
  }

  pixels(width: number, places = 1): Value {
    return this.append({ kind: 'pixels' }, [], width, places);
  }

  /** Of a square picture. A product with unpooled patches is a convolution. */
  patches(x: Value, { size, stride, padding }: Omit<Patches, 'side'>, pooling: Pooling = 'none'): Value {
    if (size === 1 && stride === 1) return x;
    const side = Math.sqrt(x.node.places);
    const across = Math.floor((side + 2 * padding - size) / stride) + 1;
    const width = pooling === 'none' ? size * size * x.width : x.width;
    return this.append(
      { kind: 'patches', patches: { side, size, stride, padding }, pooling },
      [x],
      width,
      across ** 2,
    );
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
  plainNorm(x: Value, epsilon: number, size: number = x.width): Value {
    return this.append({ kind: 'norm', size, epsilon, centered: false }, [x], x.width);
  }

  /** activation(x), times `factor` in a gated layer. */
  activate(x: Value, activation: ActivationFunction, factor?: Value): Value {
    return this.append({ kind: 'activate', function: activation }, factor ? [x, factor] : [x], x.width);
  }

  clampedGate(x: Value, factor: Value, clamped: ClampedGate): Value {
    return this.append({ kind: 'activate', function: 'silu', clamped }, [x, factor], x.width);
  }

  /** Each channel by itself, over the last `taps` tokens. */
  convolve(x: Value, name: string, taps: number): Value {
    return this.append({ kind: 'convolve', weight: `${name}.weight`, taps }, [x], x.width);
  }

  /** Of queries, keys, values, steps and strengths. */
  deltaRule(operands: [Value, Value, Value, Value, Value], settings: DeltaSettings): Value {
    return this.append({ kind: 'delta', ...settings }, operands, operands[2].width);
  }

  /** A weight for each expert, which is zero unless its logit is among the largest. */
  route(logits: Value, settings: RouterSettings): Value {
    return this.append({ kind: 'route', ...settings }, [logits], logits.width);
  }

  /** The weighted sum of the experts, which `build` makes of products and activations. */
  experts(x: Value, weights: Value, build: (graph: Graph, x: Value, index: number) => Value): Value {
    const experts = Array.from({ length: weights.width }, (_, index) => {
      const graph = new Graph();
      const input = graph.input(x.width);
      return { graph, input, output: build(graph, input, index) };
    });
    return this.append({ kind: 'experts', experts }, [x, weights], x.width);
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

  /** By a stored number, which is not trained. */
  scaleBy(x: Value, weight: string): Value {
    return this.append({ kind: 'scale', factor: 1, weight }, [x], x.width);
  }

  /** Side by side. */
  join(values: Value[]): Value {
    return this.append(
      { kind: 'join' },
      values,
      sumOf(values, ({ width }) => width),
    );
  }

  /**
   * Passes more than the residual stream on to the next stage, which takes each value out again with `columns`. Columns
   * past the values mean nothing. A whole graph copies nothing for it.
   */
  carry(values: Value[], width: number): Value {
    if (values.length === 1 && values[0]!.width === width) return values[0]!;
    return this.isWhole
      ? wholeOf({ kind: 'join', operands: values, width, places: 1 })
      : this.append({ kind: 'join' }, values, width);
  }

  columns(x: Value, first: number, width: number): Value {
    if (first === 0 && width === x.width) return x;
    let offset = x.offset + first;
    for (const part of this.isWhole && x.node.kind === 'join' ? x.node.operands : []) {
      if (offset >= 0 && offset + width <= part.width) return this.columns(part, offset, width);
      offset -= part.width;
    }
    return { node: x.node, offset: x.offset + first, width };
  }

  nodesOf<Kind extends Node['kind']>(kind: Kind): NodeOf<Kind>[] {
    return this.nodes.filter((node): node is NodeOf<Kind> => node.kind === kind);
  }

  allExperts(): Expert[] {
    return this.nodesOf('experts').flatMap(({ experts }) => experts);
  }

  /** With those of the experts, in the order they run. */
  allNodes(): Node[] {
    return this.nodes.flatMap((node) =>
      node.kind === 'experts' ? [...node.experts.flatMap(({ graph }) => graph.nodes), node] : [node],
    );
  }

  /** Each once, in order of first use. */
  layers(): Layer[] {
    return [...new Set(this.allNodes().flatMap((node) => ('layer' in node ? [node.layer] : [])))];
  }

  attentionNames(): string[] {
    return [...new Set(this.nodesOf('attention').map(({ name }) => name))];
  }

  /** The keys and values that one token adds to the cache. */
  cachedValues(): number {
    const widths = new Map(this.nodesOf('attention').map(({ name, operands }) => [name, operands[1]!.width]));
    return sumOf(widths.values(), (width) => 2 * width);
  }

  /** The floats of a sequence's recurrent state. */
  stateValues(): number {
    return (
      sumOf(this.nodesOf('delta'), ({ keySize, width }) => keySize * width) +
      sumOf(this.nodesOf('convolve'), ({ taps, width }) => (taps - 1) * width)
    );
  }

  /** Biases, norm weights and the like, by name. */
  smallTensors(): Map<string, SmallTensor> {
    const found = new Map<string, SmallTensor>();
    for (const node of this.allNodes()) {
      if (node.kind === 'scale' && node.weight) found.set(node.weight, { shape: [1], frozen: true });
      if (node.kind === 'convolve') found.set(node.weight, { shape: [node.width, 1, node.taps] });
      if (node.kind === 'route' && node.scales) found.set(node.scales, { shape: [node.width] });
      if (node.kind === 'attention' && node.sinks)
        found.set(node.sinks, { shape: [node.width / node.headSize] });
      for (const name of node.kind === 'delta' ? [node.logRates, node.stepBiases] : [])
        found.set(name, { shape: [node.operands[3]!.width] });
      if (node.kind === 'linear' && node.layer.bias)
        found.set(`${node.layer.name}.bias`, { shape: [node.width] });
      if (node.kind === 'norm' && node.weight) found.set(node.weight, { shape: [node.size] });
      if (node.kind === 'norm' && node.bias) found.set(node.bias, { shape: [node.size] });
      if (node.kind === 'attention' && node.distanceBias && !found.has(node.distanceBias.name)) {
        const { name, buckets, borrowed } = node.distanceBias;
        found.set(name, { shape: [buckets, node.width / node.headSize], borrowed, frozen: true });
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

  append(
    kind: NodeKind,
    operands: Value[],
    width: number,
    places: number = operands[0]?.node.places ?? 1,
  ): Value {
    const node = { ...kind, operands, width, places };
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
  /** The head gives two sets of logits. The answer is the mean of the first token's first and the second token's second. */
  distilled?: boolean;
}

/** How a model takes a square picture of three channels. */
export interface PictureLayout {
  side: number;
  /** The side of the squares whose pixels share a row. */
  patch: number;
  /** Rows of zeros before them, for the class tokens. */
  leadingRows: number;
}

/** A model in the three kinds of stage that can be loaded and run one at a time. */
export interface Architecture {
  /** A decoder's head gives logits. An encoder's gives a vector for each token, and it reads a text in one pass. */
  kind: 'decoder' | 'encoder';
  /** Of what one stage passes to the next: the residual stream, and whatever is carried beside it. */
  width: number;
  /** The number of decoder layers, or of an encoder's. */
  depth: number;
  vocabulary: number;
  context: number;
  /** A sequence that grows past this length has other keys, and is computed again. */
  shortContext?: number;
  classifier?: Classifier;
  /** Of a model that reads pictures. Each counts as `context` tokens, and `width` is the most floats that one passes on. */
  pictures?: PictureLayout;
  /** Whether checkpoints may hold this tensor although nothing reads it. */
  ignores?(tensor: string): boolean;
  embed(graph: Graph): Value;
  transformerLayer(graph: Graph, hidden: Value, index: number): Value;
  head(graph: Graph, hidden: Value): Value;
  /** What a decoder's head reads, if an embedder can pool it. */
  lastHidden?(graph: Graph, hidden: Value): Value;
}

export function wholeGraph(architecture: Architecture): { graph: Graph; output: Value } {
  const graph = new Graph([], true);
  let hidden = architecture.embed(graph);
  for (let index = 0; index < architecture.depth; index++)
    hidden = architecture.transformerLayer(graph, hidden, index);
  return { graph, output: architecture.head(graph, hidden) };
}

/** The part of a graph that `values` depend on, without what only computes `known`. */
export function prunedGraph(graph: Graph, values: readonly Value[], known: readonly Value[] = []): Graph {
  const needed = new Set(values.map((value) => value.node));
  for (const node of graph.nodes.toReversed()) {
    if (known.some((value) => value.node === node)) needed.delete(node);
    if (needed.has(node)) for (const operand of node.operands) needed.add(operand.node);
  }
  return new Graph(graph.nodes.filter((node) => needed.has(node)));
}

export function withoutExperts({ nodes }: Graph): Graph {
  return new Graph(nodes.filter(({ kind }) => kind !== 'experts'));
}
