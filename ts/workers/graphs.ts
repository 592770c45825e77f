// A part of a stage as JSON, and back. A graph with any node or field that is not listed here stays with the coordinator.
import { z } from 'zod';
import { LIMITS } from '../common/limits.js';
import { Graph, type NodeKind, prunedGraph, type Value } from '../runtime/graph.js';
import type { Stage } from '../runtime/stage.js';
import { invalidMessage } from './arrays.js';
import { name } from './protocol.js';

const width = z.int().min(1).max(LIMITS.outputs);
const flag = z.boolean().optional();
const frequencies = z.array(z.number()).max(LIMITS.headSize);
const value = z.strictObject({ node: z.int().min(0), offset: z.int().min(0), width });

const place = { operands: z.array(value).max(64), width, places: z.literal(1) };

const node = z.discriminatedUnion('kind', [
  z.strictObject({ kind: z.literal('input'), ...place }),
  z.strictObject({ kind: z.literal('add'), ...place }),
  z.strictObject({ kind: z.literal('join'), ...place }),
  z.strictObject({ kind: z.literal('scale'), ...place, factor: z.number(), weight: name.optional() }),
  z.strictObject({
    kind: z.literal('linear'),
    ...place,
    layer: z.strictObject({
      name,
      outputs: width,
      inputs: z.int().min(1).max(LIMITS.inputs),
      role: z.literal('block'),
      transposed: flag,
      bias: flag,
      rotatedInput: flag,
      precise: flag,
    }),
  }),
  z.strictObject({
    kind: z.literal('norm'),
    ...place,
    weight: name.optional(),
    bias: name.optional(),
    size: width,
    epsilon: z.number(),
    centered: z.boolean(),
    plusOne: flag,
  }),
  z.strictObject({
    kind: z.literal('activate'),
    ...place,
    function: z.enum(['gelu', 'gelu-tanh', 'relu', 'silu', 'tanh', 'sigmoid']),
    clamped: z.strictObject({ limit: z.number(), slope: z.number() }).optional(),
  }),
  z.strictObject({
    kind: z.literal('convolve'),
    ...place,
    weight: name,
    taps: z.int().min(1).max(LIMITS.taps),
  }),
  z.strictObject({
    kind: z.literal('delta'),
    ...place,
    keySize: width,
    valueSize: width,
    logRates: name,
    stepBiases: name,
  }),
  z.strictObject({
    kind: z.literal('attention'),
    ...place,
    name,
    headSize: z.int().min(1).max(LIMITS.headSize),
    scale: z.number(),
    window: z.int().min(1).optional(),
    rotary: z
      .strictObject({
        frequencies,
        scale: z.number(),
        theta: z.number(),
        // Only exports read it.
        scaling: z.unknown().optional(),
        long: z.strictObject({ frequencies, after: z.int().min(0) }).optional(),
      })
      .optional(),
    sinks: name.optional(),
    bidirectional: flag,
    rotated: flag,
  }),
]);

export const graphSchema = z.strictObject({
  nodes: z.array(node).min(1).max(1024),
  values: z.array(value).min(1).max(64),
});

export type StoredGraph = z.infer<typeof graphSchema>;

/** Of what `values` need. */
export function storedGraph(stage: Stage, values: readonly Value[]): StoredGraph | undefined {
  const { nodes } = prunedGraph(stage.graph, values);
  if (nodes.some(({ kind }) => kind === 'experts')) return undefined;
  const numbered = (own: Value): object => ({ ...own, node: nodes.indexOf(own.node) });
  const graph = {
    nodes: nodes.map((own) => ({ ...own, operands: own.operands.map(numbered) })),
    values: values.map(numbered),
  };
  const json = JSON.stringify(graph, (_, own: unknown) => (own instanceof Float32Array ? [...own] : own));
  return graphSchema.safeParse(JSON.parse(json)).data;
}

export function graphFrom(stored: StoredGraph): { stage: Stage; values: Value[] } {
  const graph = new Graph();
  const valueOf = (own: z.infer<typeof value>): Value => {
    const source = graph.nodes[own.node];
    if (!source || own.offset + own.width > source.width)
      throw invalidMessage('a node reads what no earlier one writes');
    return { ...own, node: source };
  };
  const wholes = stored.nodes.map((own, index) => {
    if ((own.kind === 'input') !== (index === 0))
      throw invalidMessage('a graph must start with its one input');
    const json = JSON.stringify(own);
    const kind: NodeKind = JSON.parse(json, (key, field: number[]) =>
      key === 'frequencies' ? Float32Array.from(field) : field,
    );
    return graph.append(kind, own.operands.map(valueOf), own.width, 1);
  });
  const values = stored.values.map(valueOf);
  return { stage: { graph, input: wholes[0], output: values[0]! }, values };
}
