// The way back through a stage. Whatever the way forward rounds counts as the identity: the straight-through rule.
import { LowbitError } from '../common/errors.js';
import type { Submit } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { type Arena, shapeOf } from './arena.js';
import { tableRowsOf } from './batch.js';
import type { Layer, Node, NodeOf, Value } from './graph.js';
import { uploadTransform } from './input-transform.js';
import {
  attentionGradient,
  convolutionGradient,
  deltaGradient,
  type NodeGradient,
} from './mixing-gradients.js';
import { factorOf, NodeOperands } from './node-operands.js';
import type { Parameters } from './parameters.js';
import { routerGradient } from './router-gradient.js';
import { scaleRows } from './routing.js';
import type { StagePass } from './stage-pass.js';

export interface Differentiable {
  parameters: Parameters;
  /** [outputs, inputs], as the forward pass multiplied them. They are read before the next call, and may live in `scope`. */
  weightsOf(layer: Layer, scope: Scope): Matrix | Promise<Matrix>;
  /** Where a tensor's gradient is added, by its name in the checkpoint. Nothing if it is not trained. */
  gradientOf(name: string): Matrix | undefined;
}

/** Returns the gradient of each node that the pass has run, in `arena`. `ofOutput` must lie outside it. */
export async function backward(
  pass: StagePass,
  model: Differentiable,
  ofOutput: Matrix,
  arena: Arena,
  gradients = new Map<Node, Matrix>(),
): Promise<Map<Node, Matrix>> {
  gradients.set(pass.stage.output.node, ofOutput);
  const way = new Backward(pass, model, arena, gradients);
  for (const node of pass.stage.graph.nodes.toReversed())
    if (node.kind !== 'input') await withScope((scope) => way.visit(scope, node));
  return gradients;
}

class Backward {
  constructor(
    private readonly pass: StagePass,
    private readonly model: Differentiable,
    private readonly arena: Arena,
    private readonly gradients: Map<Node, Matrix>,
  ) {}

  async visit(scope: Scope, node: Node): Promise<void> {
    const { pass, model } = this;
    const own = {
      scope,
      gradient: this.gradients.get(node)!,
      inputs: node.operands.map((operand) => pass.valueOf(operand)),
      results: node.operands.map((operand) => this.arena.takeFor(shapeOf(operand), pass.tokens)),
      lengths: pass.batch.lengths,
      parameters: model.parameters,
      gradientOf: (name: string | undefined) => model.gradientOf(name ?? ''),
    } as Omit<NodeGradient, 'submit'>;
    if (node.kind === 'experts') await this.#throughExperts(node, own);
    if (node.kind === 'route')
      routerGradient(node, own, pass.valueOf({ node, offset: 0, width: node.width }));
    const weights = node.kind === 'linear' ? await model.weightsOf(node.layer, scope) : undefined;
    await pass.engine.runAll((submit) => {
      if (node.kind === 'linear') this.#throughProduct(node.layer, weights!, { ...own, submit });
      else this.#differentiate(node, { ...own, submit });
      node.operands.forEach((operand, index) => this.#contribute(submit, operand, own.results[index]!));
    });
  }

  #differentiate(node: Node, own: NodeGradient): void {
    const { submit, scope, gradient, results, parameters, gradientOf } = own;
    const [[input, factor], [inputGradient, factorGradient]] = [own.inputs, results];
    if (node.kind === 'add') {
      for (const output of results) submit('combine', { a: 1, x: gradient, output });
    } else if (node.kind === 'join') {
      let end = 0;
      for (const output of results)
        submit('combine', {
          a: 1,
          x: gradient.columnRange((end += output.columns) - output.columns, output.columns),
          output,
        });
    } else if (node.kind === 'scale') {
      submit('combine', { a: factorOf(node, parameters), x: gradient, output: inputGradient });
    } else if (node.kind === 'embed') {
      const table = gradientOf(`${node.layer.name}.weight`);
      if (table) submit('addToRows', { values: gradient, rows: tableRowsOf(node, this.pass.batch), table });
    } else if (node.kind === 'norm') {
      const { size, epsilon, centered } = node;
      const weights = {
        weight: new NodeOperands(scope, parameters).gains(node),
        weightGradient: gradientOf(node.weight),
      };
      submit('normGradient', { input, gradient, inputGradient, size, epsilon, centered, ...weights });
      const sums = gradientOf(node.bias);
      if (sums) submit('addColumnSums', { values: gradient, sums });
    } else if (node.kind === 'activate') {
      const kind = { function: node.function, clamped: node.clamped };
      submit('activationGradient', { ...kind, input, gradient, inputGradient, factor, factorGradient });
    } else if (node.kind === 'patches') {
      submit('patchesGradient', {
        patches: node.patches,
        pooling: node.pooling,
        input,
        gradient,
        inputGradient,
      });
    } else if (node.kind === 'attention') {
      attentionGradient(node, own);
    } else if (node.kind === 'convolve') {
      convolutionGradient(node, own);
    } else if (node.kind === 'delta') {
      deltaGradient(node, own);
    } else if (node.kind === 'rotate') {
      if (!node.reverse)
        throw new LowbitError('UNSUPPORTED_MODEL', 'The embedding of a rotated model has no gradient.');
      submit('clear', { values: inputGradient });
      submit('combine', { a: 1, x: gradient, output: inputGradient.columnRange(0, gradient.columns) });
      submit('transformRows', {
        values: inputGradient,
        transform: uploadTransform(scope, node.transform, 'activations')!,
      });
    }
  }

  #throughProduct({ name }: Layer, weights: Matrix, own: NodeGradient): void {
    const {
      submit,
      gradient,
      inputs: [input],
      results: [inputGradient],
    } = own;
    submit('multiply', { left: gradient, right: weights, output: inputGradient, coarse: this.pass.coarse });
    const [output, sums] = [own.gradientOf(`${name}.weight`), own.gradientOf(`${name}.bias`)];
    if (sums) submit('addColumnSums', { values: gradient, sums });
    if (!output) return;
    const { quantizer } = own.parameters.layers.get(name)!.input;
    const right = quantizer ? this.arena.take(input.columns, input.rows) : input;
    if (quantizer) {
      submit('combine', { a: 1, x: input, output: right });
      submit('roundRows', { values: right, quantizer });
    }
    submit('multiply', { left: gradient, transposeLeft: true, right, output, accumulate: true });
  }

  /** An expert's weight has the gradient g . output. The choice of experts has none. */
  async #throughExperts(
    node: NodeOf<'experts'>,
    { scope, gradient, results }: Omit<NodeGradient, 'submit'>,
  ): Promise<void> {
    const { engine } = this.pass;
    const [ofInput, ofWeights] = results;
    const slopes = new Float32Array(ofWeights.rows * ofWeights.columns);
    const ones = scope.matrix(node.width, 1).write(new Float32Array(node.width).fill(1));
    const [room, sums] = [scope.spreadMatrix(gradient.rows, node.width), scope.matrix(gradient.rows, 1)];
    await engine.run('clear', { values: ofInput });
    for (const { index, rows, weights, pass } of this.pass.experts.get(node)!) {
      const [products, dots] = [room.rowRange(0, rows.length), sums.rowRange(0, rows.length)];
      const given = this.arena.take(node.width, rows.length);
      await engine.run('gather', { input: gradient, rows, output: products });
      await scaleRows(engine, products, weights, given);
      await engine.run('multiplyElements', { values: products, factors: pass.output });
      await engine.run('multiply', { left: products, right: ones, output: dots });
      dots.read().forEach((dot, at) => (slopes[rows[at]! * ofWeights.columns + index] = dot));
      await backward(pass, this.model, given, this.arena, this.gradients);
      await engine.run('addToRows', {
        values: this.gradients.get(pass.stage.input!.node)!,
        rows,
        table: ofInput,
      });
    }
    ofWeights.write(slopes);
  }

  #contribute(submit: Submit, { node, offset, width }: Value, part: Matrix): void {
    if (!this.gradients.has(node)) {
      if (width === node.width) return void this.gradients.set(node, part);
      this.gradients.set(node, this.arena.takeFor(node, this.pass.tokens));
      submit('clear', { values: this.gradients.get(node)! });
    }
    const output = this.gradients.get(node)!.columnRange(offset, width);
    submit('combine', { a: 1, x: output, b: 1, y: part, output });
  }
}
