// Pieces of graphs that several architectures have.
import type { ActivationFunction, ClampedGate } from '../native/operations.js';
import type { AttentionSettings, Graph, Layer, Value } from '../runtime/graph.js';

export function project(graph: Graph, x: Value, name: string, outputs: number, bias: boolean): Value {
  return graph.linear(x, { name, outputs, inputs: x.width, role: 'block', bias });
}

/** For a small layer that decides much, such as a router. */
export function projectPrecisely(graph: Graph, x: Value, name: string, outputs: number, bias = false): Value {
  return graph.linear(x, { name, outputs, inputs: x.width, role: 'block', bias, precise: true });
}

export interface SelfAttention extends AttentionSettings {
  heads: number;
  keyHeads: number;
  inputBias?: boolean;
  outputBias?: boolean;
  /** Of each head of the queries and of the keys. */
  headNorm?: (x: Value, name: string) => Value;
}

export function selfAttention(
  graph: Graph,
  x: Value,
  {
    heads,
    keyHeads,
    inputBias = false,
    outputBias = false,
    headNorm = (own) => own,
    ...settings
  }: SelfAttention,
): Value {
  const { name, headSize } = settings;
  const queries = project(graph, x, `${name}.q_proj`, heads * headSize, inputBias);
  const keys = project(graph, x, `${name}.k_proj`, keyHeads * headSize, inputBias);
  const values = project(graph, x, `${name}.v_proj`, keyHeads * headSize, inputBias);
  const mixed = graph.attention(
    headNorm(queries, `${name}.q_norm`),
    headNorm(keys, `${name}.k_norm`),
    values,
    settings,
  );
  return project(graph, mixed, `${name}.o_proj`, x.width, outputBias);
}

/** Llama's decoder layer: a norm before attention, and another before the MLP. */
export function preNormLayer(
  graph: Graph,
  x: Value,
  name: string,
  epsilon: number,
  attention: (x: Value) => Value,
  mlp: (x: Value) => Value,
): Value {
  const attended = graph.add(x, attention(graph.rmsNorm(x, `${name}.input_layernorm`, epsilon)));
  return graph.add(attended, mlp(graph.rmsNorm(attended, `${name}.post_attention_layernorm`, epsilon)));
}

export interface MlpSettings {
  inner: number;
  activation: ActivationFunction;
  /** In the activation's place. */
  clamped?: ClampedGate;
  bias?: boolean;
  /** Of the gate, the way up and the way down. */
  parts?: readonly [string, string, string];
}

/** For an expert, `siblings` is its name with * for its number. */
export function gatedMlp(
  graph: Graph,
  x: Value,
  name: string,
  { inner, activation, clamped, bias = false, parts = ['gate_proj', 'up_proj', 'down_proj'] }: MlpSettings,
  siblings?: string,
): Value {
  const apply = (input: Value, part: string, outputs: number): Value => {
    const layer: Layer = { name: `${name}.${part}`, outputs, inputs: input.width, role: 'block', bias };
    return graph.linear(input, siblings ? { ...layer, siblings: `${siblings}.${part}` } : layer);
  };
  const [gate, up] = [apply(x, parts[0], inner), apply(x, parts[1], inner)];
  return apply(
    clamped ? graph.clampedGate(gate, up, clamped) : graph.activate(gate, activation, up),
    parts[2],
    x.width,
  );
}

/** The weighted sum of the gated MLPs `name`.0, `name`.1 and so on. */
export function expertMlps(
  graph: Graph,
  x: Value,
  weights: Value,
  name: string,
  settings: MlpSettings,
): Value {
  return graph.experts(x, weights, (own, input, index) =>
    gatedMlp(own, input, `${name}.${index}`, settings, `${name}.*`),
  );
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
