// A model in parts that can be loaded and run one at a time.
import { type Architecture, Graph, type Layer, type Value } from './graph.js';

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

export function stageOf({ width }: Architecture, build: (graph: Graph, input: Value) => Value): Stage {
  const graph = new Graph();
  const input = graph.input(width);
  return { graph, input, output: build(graph, input) };
}

export function blockStage(architecture: Architecture, index: number): Stage {
  return stageOf(architecture, (graph, input) => architecture.block(graph, input, index));
}

export function stagesOf(architecture: Architecture): Stage[] {
  return [
    embeddingStage(architecture),
    ...Array.from({ length: architecture.blocks }, (_, index) => blockStage(architecture, index)),
    stageOf(architecture, (graph, input) => architecture.head(graph, input)),
  ];
}

/** A tied embedding belongs to the head, in the last stage. */
export function ownLayers({ graph, input }: Stage): Layer[] {
  return graph.layers().filter((layer) => input || layer.role !== 'head');
}

export function inputOf({ graph }: Stage, layer: Layer): Value | undefined {
  return graph.nodes.find((node) => node.kind === 'linear' && node.layer === layer)?.operands[0];
}
