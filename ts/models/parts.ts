// Pieces of graphs that several architectures have.
import type { ActivationFunction } from '../native/operations.js';
import type { Graph, Layer, Value } from '../runtime/graph.js';

export function project(graph: Graph, x: Value, name: string, outputs: number, bias: boolean): Value {
  return graph.linear(x, { name, outputs, inputs: x.width, role: 'block', bias });
}

export interface MlpSettings {
  inner: number;
  activation: ActivationFunction;
  bias?: boolean;
  /** Of the gate, the way up and the way down. */
  parts?: readonly [string, string, string];
}

export function gatedMlp(
  graph: Graph,
  x: Value,
  name: string,
  { inner, activation, bias = false, parts = ['gate_proj', 'up_proj', 'down_proj'] }: MlpSettings,
): Value {
  const gate = project(graph, x, `${name}.${parts[0]}`, inner, bias);
  const up = project(graph, x, `${name}.${parts[1]}`, inner, bias);
  return project(graph, graph.activate(gate, activation, up), `${name}.${parts[2]}`, x.width, bias);
}

/** An encoder's, with biases. */
export function plainMlp(
  graph: Graph,
  x: Value,
  [up, down]: readonly [string, string],
  { inner, activation }: MlpSettings,
): Value {
  return project(graph, graph.activate(project(graph, x, up, inner, true), activation), down, x.width, true);
}

export function encoderTable(root: string, kind: string, outputs: number, inputs: number): Layer {
  const role = kind === 'word' ? 'embedding' : 'positions';
  return { name: `${root}embeddings.${kind}_embeddings`, outputs, inputs, role };
}
