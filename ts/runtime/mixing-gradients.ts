// The gradients of the nodes that mix the tokens of a window.
import type { Submit } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { AttentionNode, NodeOf } from './graph.js';
import { NodeOperands } from './node-operands.js';
import type { Parameters } from './parameters.js';
import { headRotation } from './plan.js';

/** As many as the node has. */
type Operands = [Matrix, Matrix, Matrix, Matrix, Matrix];

export interface NodeGradient {
  submit: Submit;
  scope: Scope;
  /** Of the node's output. */
  gradient: Matrix;
  inputs: Operands;
  /** To be overwritten with the gradients of the inputs. */
  results: Operands;
  /** Of the windows. */
  lengths: Int32Array;
  parameters: Parameters;
  gradientOf(this: void, name: string | undefined): Matrix | undefined;
}

function addShares({ submit, gradientOf }: NodeGradient, name: string | undefined, values: Matrix): void {
  const sums = gradientOf(name);
  if (sums) submit('addColumnSums', { values, sums });
}

export function attentionGradient(node: AttentionNode, own: NodeGradient): void {
  const { submit, scope, gradient, lengths, parameters } = own;
  const [[queries, keys, values], [queryGradient, keyGradient, valueGradient]] = [own.inputs, own.results];
  const { headSize } = node;
  // The forward pass left the keys rotated. The products are the same without that.
  const transform = headRotation(scope, node, parameters);
  for (let first = 0; transform && first < keys.columns; first += headSize)
    submit('transformRows', { values: keys.columnRange(first, headSize), transform, reverse: true });
  const sinkGradient = node.sinks ? scope.matrix(gradient.rows, node.width / headSize) : undefined;
  const results = { queryGradient, keyGradient, valueGradient, sinkGradient };
  const shape = new NodeOperands(scope, parameters).attention(node);
  submit('attentionGradient', { queries, keys, values, gradient, lengths, ...results, ...shape });
  if (sinkGradient) addShares(own, node.sinks, sinkGradient);
}

export function deltaGradient(node: NodeOf<'delta'>, own: NodeGradient): void {
  const { submit, scope, gradient, lengths, parameters } = own;
  const [queries, keys, values, steps, strengths] = own.inputs;
  const [queryGradient, keyGradient, valueGradient, stepGradient, strengthGradient] = own.results;
  const rateGradient = scope.matrix(steps.rows, steps.columns);
  const results = { queryGradient, keyGradient, valueGradient, stepGradient, strengthGradient, rateGradient };
  const shape = new NodeOperands(scope, parameters).delta(node);
  submit('deltaGradient', {
    queries,
    keys,
    values,
    steps,
    strengths,
    gradient,
    lengths,
    ...results,
    ...shape,
  });
  addShares(own, node.logRates, rateGradient);
  addShares(own, node.stepBiases, stepGradient);
}

/** Each tap joins an output with the input that is `lag` tokens before it. */
export function convolutionGradient(node: NodeOf<'convolve'>, own: NodeGradient): void {
  const {
    submit,
    scope,
    gradient,
    inputs: [input],
    results: [inputGradient],
  } = own;
  const taps = new NodeOperands(scope, own.parameters).taps(node);
  const ofTaps = own.gradientOf(node.weight)?.asBytes().asMatrix(node.width, node.taps);
  const [room, dots] = [scope.spreadMatrix(input.rows, node.width), scope.matrix(1, node.width)];
  submit('clear', { values: inputGradient });
  let first = 0;
  for (const length of own.lengths) {
    for (let lag = 0; lag < Math.min(node.taps, length); lag++) {
      const [tap, count] = [node.taps - 1 - lag, length - lag];
      const [given, values] = [gradient.rowRange(first + lag, count), room.rowRange(0, count)];
      const output = inputGradient.rowRange(first, count);
      submit('combine', { a: 1, x: given, output: values });
      submit('transformRows', { values, transform: { scales: taps.rowRange(tap, 1), hadamard: false } });
      submit('combine', { a: 1, x: output, b: 1, y: values, output });
      if (!ofTaps) continue;
      const column = ofTaps.columnRange(tap, 1);
      submit('columnDots', { x: given, y: input.rowRange(first, count), dots });
      submit('combine', { a: 1, x: column, b: 1, y: dots.asBytes().asMatrix(node.width, 1), output: column });
    }
    first += length;
  }
}
