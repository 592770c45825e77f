// Runs a stage forward and keeps every value, so that gradients can go back through it. The forward pass is the
// plan that inference runs. Whatever that rounds counts as the identity on the way back: the straight-through rule.
import { LowbitError } from '../common/errors.js';
import type { Engine, Submit } from '../native/engine.js';
import { type Matrix, type Scope, spreadStride, withScope } from '../native/memory.js';
import { sumOf } from '../common/numbers.js';
import { type Batch, pagesOf, passOf, tableRowsOf } from './batch.js';
import type { Layer, Node, Value } from './graph.js';
import { uploadTransform } from './input-transform.js';
import { NodeOperands } from './node-operands.js';
import type { Parameters } from './parameters.js';
import { compilePlan, headRotation } from './plan.js';
import type { Stage } from './stage.js';

export interface Differentiable {
  parameters: Parameters;
  /** [outputs, inputs], as the forward pass multiplied them. */
  weightsOf(layer: Layer): Matrix;
  /** Where a tensor's gradient is added, by its name in the checkpoint. Nothing if it is not trained. */
  gradientOf(name: string): Matrix | undefined;
}

/** Matrices of one height, cut from memory that is used over and over. */
export class Arena {
  readonly #memory: Matrix;
  #used = 0;

  constructor(
    scope: Scope,
    readonly rows: number,
    floatsPerRow: number,
  ) {
    this.#memory = scope.matrix(Math.max(floatsPerRow, 1), rows);
  }

  take(width: number): Matrix {
    const stride = spreadStride(width);
    const taken = this.#memory.rowRange(this.#used, stride).asBytes().asMatrix(this.rows, stride);
    this.#used += stride;
    return taken.columnRange(0, width);
  }

  /** Later matrices overwrite the earlier ones. */
  cleared(): this {
    this.#used = 0;
    return this;
  }
}

function sumOfStrides(values: readonly { width: number }[]): number {
  return sumOf(values, ({ width }) => spreadStride(width));
}

function innerNodes({ graph, input, output }: Stage): Node[] {
  return graph.nodes.filter((node) => node !== input?.node && node !== output.node);
}

/** The floats that a token takes in an arena: for the values inside a stage, and at most for their gradients. */
export function arenaWidths(stage: Stage): { values: number; gradients: number } {
  const { nodes } = stage.graph;
  const operands = nodes.flatMap((node) => node.operands);
  const sliced = new Set(
    operands.filter((value) => value.width < value.node.width).map((value) => value.node),
  );
  // A product may also need its input rounded.
  const rounded = nodes.flatMap((node) => (node.kind === 'linear' ? node.operands : []));
  return {
    values: sumOfStrides(innerNodes(stage)),
    gradients: sumOfStrides([...operands, ...sliced, ...rounded]),
  };
}

export class StagePass {
  readonly #values = new Map<Node, Matrix>();

  /** `arena` holds all the values between `input` and `output`. */
  constructor(
    private readonly engine: Engine,
    readonly stage: Stage,
    arena: Arena,
    readonly input: Matrix | undefined,
    readonly output: Matrix,
    /** Whether float products, forward and back, need only about the precision of FP16. */
    readonly coarse: boolean = false,
  ) {
    if (input) this.#values.set(stage.input!.node, input);
    for (const node of innerNodes(stage)) this.#values.set(node, arena.take(node.width));
    this.#values.set(stage.output.node, output);
  }

  valueOf({ node, offset, width }: Value): Matrix {
    return this.#values.get(node)!.columnRange(offset, width);
  }

  forward(parameters: Parameters, batch: Batch): Promise<unknown> {
    return withScope(async (scope) => {
      const ports = [...this.#values.keys()].map((node) => ({ node, offset: 0, width: node.width }));
      const plan = compilePlan(scope, this.stage.graph, parameters, { ports });
      const cache = scope.bytes(plan.pageBytes * pagesOf(batch));
      await this.engine.run('runPlan', {
        plan: plan.handle,
        ...passOf(batch),
        ports: [...this.#values.values()],
        cache,
        coarse: this.coarse,
      });
    });
  }

  /** Follows `forward`. Returns the gradient of each node, in `arena`; `ofOutput` must lie outside it. */
  backward(model: Differentiable, batch: Batch, ofOutput: Matrix, arena: Arena): Promise<Map<Node, Matrix>> {
    return withScope(async (scope) => {
      const gradients = new Map([[this.stage.output.node, ofOutput]]);
      await this.engine.runAll((submit) => {
        const pass = new Backward(submit, scope, this, model, batch, arena, gradients);
        for (const node of this.stage.graph.nodes.toReversed()) pass.visit(node);
      });
      return gradients;
    });
  }
}

class Backward {
  readonly #operands: NodeOperands;

  constructor(
    private readonly submit: Submit,
    private readonly scope: Scope,
    private readonly forward: StagePass,
    private readonly model: Differentiable,
    private readonly batch: Batch,
    private readonly arena: Arena,
    private readonly gradients: Map<Node, Matrix>,
  ) {
    this.#operands = new NodeOperands(scope, model.parameters);
  }

  visit(node: Node): void {
    const gradient = this.gradients.get(node)!;
    const inputs = node.operands.map((operand) => this.forward.valueOf(operand));
    const results = node.operands.map(({ width }) => this.arena.take(width));
    this.#differentiate(node, gradient, inputs as Operands, results as Operands);
    node.operands.forEach((operand, index) => this.#contribute(operand, results[index]!));
  }

  /** Overwrites `results` with the gradients of the operands. */
  #differentiate(node: Node, gradient: Matrix, inputs: Operands, results: Operands): void {
    const { submit, model } = this;
    const [[input, second, third], [inputGradient, ofSecond, ofThird]] = [inputs, results];
    if (node.kind === 'add') {
      for (const output of results) submit('combine', { a: 1, x: gradient, output });
    } else if (node.kind === 'scale') {
      submit('combine', { a: node.factor, x: gradient, output: inputGradient });
    } else if (node.kind === 'embed') {
      const table = model.gradientOf(`${node.layer.name}.weight`);
      if (table) submit('addToRows', { values: gradient, rows: tableRowsOf(node, this.batch), table });
    } else if (node.kind === 'linear') {
      const right = model.weightsOf(node.layer);
      submit('multiply', { left: gradient, right, output: inputGradient, coarse: this.forward.coarse });
      this.#addWeightGradient(node.layer, gradient, input);
      this.#addBiasGradient(`${node.layer.name}.bias`, gradient);
    } else if (node.kind === 'norm') {
      const { size, epsilon, centered, weight: name = '' } = node;
      const own = { weight: this.#operands.gains(node), weightGradient: model.gradientOf(name) };
      submit('normGradient', { input, gradient, inputGradient, size, epsilon, centered, ...own });
      this.#addBiasGradient(node.bias ?? '', gradient);
    } else if (node.kind === 'activate') {
      submit('activationGradient', {
        function: node.function,
        input,
        gradient,
        inputGradient,
        factor: second,
        factorGradient: ofSecond,
      });
    } else if (node.kind === 'attention') {
      const { headSize } = node;
      // The forward pass left the keys rotated. The products are the same without that.
      const transform = headRotation(this.scope, node, model.parameters);
      for (let first = 0; transform && first < second.columns; first += headSize)
        submit('transformRows', { values: second.columnRange(first, headSize), transform, reverse: true });
      submit('attentionGradient', {
        queries: input,
        keys: second,
        values: third,
        gradient,
        queryGradient: inputGradient,
        keyGradient: ofSecond,
        valueGradient: ofThird,
        lengths: this.batch.lengths,
        ...this.#operands.attention(node),
      });
    } else if (node.kind === 'rotate' && node.reverse) {
      submit('clear', { values: inputGradient });
      submit('combine', { a: 1, x: gradient, output: inputGradient.columnRange(0, gradient.columns) });
      const transform = uploadTransform(this.scope, node.transform, 'activations')!;
      submit('transformRows', { values: inputGradient, transform });
    } else if (node.kind !== 'input') {
      throw new LowbitError('UNSUPPORTED_MODEL', 'The embedding of a rotated model has no gradient.');
    }
  }

  #addWeightGradient({ name }: Layer, gradient: Matrix, input: Matrix): void {
    const output = this.model.gradientOf(`${name}.weight`);
    if (!output) return;
    const { quantizer } = this.model.parameters.layers.get(name)!.input;
    const right = quantizer ? this.arena.take(input.columns) : input;
    if (quantizer) {
      this.submit('combine', { a: 1, x: input, output: right });
      this.submit('roundRows', { values: right, quantizer });
    }
    this.submit('multiply', { left: gradient, transposeLeft: true, right, output, accumulate: true });
  }

  #addBiasGradient(name: string, values: Matrix): void {
    const sums = this.model.gradientOf(name);
    if (sums) this.submit('addColumnSums', { values, sums });
  }

  #contribute({ node, offset, width }: Value, part: Matrix): void {
    if (!this.gradients.has(node)) {
      if (width === node.width) return void this.gradients.set(node, part);
      this.gradients.set(node, this.arena.take(node.width));
      this.submit('clear', { values: this.gradients.get(node)! });
    }
    const output = this.gradients.get(node)!.columnRange(offset, width);
    this.submit('combine', { a: 1, x: output, b: 1, y: part, output });
  }
}

type Operands = [Matrix, Matrix, Matrix];
