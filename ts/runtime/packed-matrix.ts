// Loaded layers outside a model.
import { addon } from '../native/addon.js';
import { chooseInstructionSet, type Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Operation } from '../native/operations.js';
import type { Tensor } from '../common/tensor.js';
import { Graph, type Layer } from './graph.js';
import type { LoadedLayer } from './loaded-layer.js';
import type { Parameters } from './parameters.js';
import { compilePlan, furtherParts, type Plan } from './plan.js';

/** Multiplies the first port by each layer in turn, into the second. The layers have one shape. */
export function linearPlan(scope: Scope, layers: readonly LoadedLayer[]): Plan {
  const { rows, columns } = layers[0]!.weights;
  const [input, output] = [
    { slot: 0, offset: 0, width: columns },
    { slot: 1, offset: 0, width: rows },
  ];
  const operations = layers.flatMap((layer): Operation[] => {
    const bias = layer.biasCorrection && scope.vector(layer.biasCorrection);
    const projections = [{ weights: layer.weights, bias, accumulate: false, output }];
    return [{ kind: 'linear', input, ...layer.input, projections }, ...furtherParts(layer, input, output)];
  });
  const plan = addon().createPlan({
    slotWidths: Int32Array.of(columns, rows),
    ports: 2,
    operations,
  });
  scope.adopt(plan.handle);
  return plan;
}

/** Fills `weights`, [outputs, inputs], with a layer's weights as floats, by looking up every row. */
export function expandLayer(
  engine: Engine,
  parameters: Parameters,
  layer: Layer,
  weights: Matrix,
): Promise<unknown> {
  return withScope((scope) => {
    const graph = new Graph();
    const plan = compilePlan(scope, graph, parameters, { ports: [graph.embed(layer)] }).handle;
    const tokens = Int32Array.from({ length: layer.outputs }, (_, row) => row);
    return engine.run('runPlan', { plan, rows: layer.outputs, ports: [weights], tokens });
  });
}

/** Runs on the calling thread. */
export function dequantize({ weights, remainder, planes, input }: Omit<LoadedLayer, 'inputKey'>): Tensor {
  const data = new Float32Array(weights.rows * weights.columns);
  const instructionSet = addon().instructionSets().indexOf(chooseInstructionSet());
  addon().dequantize({ weights, planes, inverse: input.transform, instructionSet }, data);
  if (remainder) dequantize({ weights: remainder, input }).data.forEach((value, at) => (data[at]! += value));
  return { data, shape: [weights.rows, weights.columns] };
}
