// A model in parts that can be loaded and run one at a time.
import { type Architecture, Graph, type Layer, type Node, type Value } from './graph.js';

/** A graph that reads the hidden states, or the tokens if it has no input. */
export interface Stage {
  graph: Graph;
  input?: Value;
  output: Value;
}

export function embeddingStage(architecture: Architecture): Stage {
  const graph = new Graph();
  return { graph, output: architecture.embed(graph) };
}

export function stageOf(
  { width, places }: { width: number; places?: number },
  build: (graph: Graph, input: Value) => Value,
): Stage {
  const graph = new Graph();
  const input = graph.input(width, places);
  return { graph, input, output: build(graph, input) };
}

export function transformerLayerStage(architecture: Architecture, index: number): Stage {
  return stageOf(architecture, (graph, input) => architecture.transformerLayer(graph, input, index));
}

export function stagesOf(architecture: Architecture): Stage[] {
  const stages = [embeddingStage(architecture)];
  const add = (build: (graph: Graph, input: Value) => Value): number =>
    stages.push(stageOf(architecture.pictures ? stages.at(-1)!.output.node : architecture, build));
  for (let index = 0; index < architecture.depth; index++)
    add((graph, input) => architecture.transformerLayer(graph, input, index));
  add((graph, input) => architecture.head(graph, input));
  return stages;
}

/** An encoder's last stage does not. */
export function computes({ input, output }: Stage): boolean {
  return input !== output;
}

function partOf(nodes: readonly Node[]): Stage {
  const graph = new Graph();
  const input = graph.input(nodes[0]!.width, nodes[0]!.places);
  const copies = new Map([[nodes[0]!, input]]);
  // Layers that read one value must still read one, since they share its statistics.
  const values = new Map<Value, Value>();
  const copyOf = (value: Value): Value => {
    if (!values.has(value)) values.set(value, { ...value, node: copies.get(value.node)!.node });
    return values.get(value)!;
  };
  for (const node of nodes.slice(1))
    copies.set(node, graph.append(node, node.operands.map(copyOf), node.width, node.places));
  return { graph, input, output: copies.get(nodes.at(-1)!)! };
}

/** A decoder layer, cut after each sum or carry that all the rest goes through: as a rule into its attention and its MLP. */
export function partsOf(stage: Stage): Stage[] {
  const {
    graph: { nodes },
    input,
  } = stage;
  const isCut = (node: Node, index: number): boolean =>
    ['add', 'join'].includes(node.kind) &&
    (node.width === input?.width || node.places > 1) &&
    nodes
      .slice(index + 1)
      .every(({ operands }) => operands.every((value) => nodes.indexOf(value.node) >= index));
  const cuts = nodes.slice(0, -1).flatMap((node, index) => (isCut(node, index) ? [index] : []));
  if (cuts.length === 0) return [stage];
  return [0, ...cuts].map((first, part) => partOf(nodes.slice(first, (cuts[part] ?? nodes.length) + 1)));
}

/** A tied embedding belongs to the head, in the last stage. */
export function ownLayers({ graph, input }: Stage): Layer[] {
  return graph.layers().filter((layer) => input || layer.role !== 'head');
}

export function inputOf({ graph }: Stage, layer: Layer): Value | undefined {
  return graph.nodes.find((node) => node.kind === 'linear' && node.layer === layer)?.operands[0];
}
