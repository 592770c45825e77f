import { Drift, writerOf } from '../../ts/calibration/drift.js';
import { Graph } from '../../ts/runtime/graph.js';
import { scope } from './engines.js';

/** Of a layer that adds itself to the residual stream. */
export function driftOf(engine, inputs: number, outputs: number) {
  const graph = new Graph();
  const written = graph.linear(graph.input(inputs), { name: 'x', role: 'block', inputs, outputs });
  const writer = writerOf({ graph, output: graph.add(graph.input(outputs), written) })!;
  return new Drift(engine, scope, writer, { layers: new Map(), vectors: new Map() });
}
