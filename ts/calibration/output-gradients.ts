// The gradient of a loss at each layer's output, in the float model. Its square is the diagonal of the Fisher information.
// Only the gradients between stages are kept. A stage runs again when its turn comes, and turns come in order.
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { Arena, arenaWidths } from '../runtime/arena.js';
import { type Batch, batchOf } from '../runtime/batch.js';
import { readFloatRows } from '../runtime/float-weights.js';
import { backward, type Differentiable } from '../runtime/gradients.js';
import type { Layer, Node } from '../runtime/graph.js';
import { loadStage, type Parameters } from '../runtime/parameters.js';
import { StagePass } from '../runtime/stage-pass.js';
import { computes, type Stage } from '../runtime/stage.js';
import type { ModelJob } from '../runtime/tensors.js';
import type { WeightedSample } from '../solve/request.js';

export interface Loss {
  batch: Batch;
  /** Replaces the model's output by the gradient there, the same on every call. */
  differentiate(output: Matrix): Promise<unknown>;
}

/** The most tokens in a batch, whose logits must fit in memory. */
export const PASS_TOKENS = 1024;

export function nextTokenLoss(engine: Engine, windows: readonly Int32Array[]): Loss {
  const targets = batchOf(windows.map((window) => window.subarray(1))).tokens;
  return {
    batch: batchOf(windows.map((window) => window.subarray(0, -1))),
    differentiate: (logits) => engine.run('lossGradient', { logits, targets, scale: 1 }),
  };
}

interface StageGradients {
  pass: StagePass;
  gradients: Map<Node, Matrix>;
}

export class OutputGradients {
  /** By the stage that writes them. The head's are too large to keep. */
  readonly #gradients = new Map<Stage, Matrix>();
  /** The hidden states that the stages up to `#reached` give. Only the last two are kept, in turn. */
  readonly #states: Matrix[];
  #reached = -1;

  private constructor(
    private readonly job: ModelJob,
    scope: Scope,
    private readonly stages: readonly Stage[],
    readonly loss: Loss,
  ) {
    this.#states = [0, 1].map(() => scope.spreadMatrix(loss.batch.tokens.length, stages[0]!.output.width));
  }

  static async measure(
    job: ModelJob,
    scope: Scope,
    all: readonly Stage[],
    loss: Loss,
  ): Promise<OutputGradients> {
    const stages = all.filter(computes);
    const found = new OutputGradients(job, scope, stages, loss);
    // A stage's output is read for the last time when its gradient is found, which then takes its place.
    const between: Matrix[] = [];
    for (const stage of stages.slice(0, -1)) {
      const output = scope.spreadMatrix(loss.batch.tokens.length, stage.output.width);
      await withScope(async (own) =>
        found.#copy((await found.#forward(own, stage, between.at(-1))).pass.output, output),
      );
      between.push(output);
    }
    for (const [index, kept] of [...between.entries()].toReversed()) {
      const stage = stages[index + 1]!;
      await withScope(async (own) =>
        found.#copy((await found.#backward(own, stage, kept)).gradients.get(stage.input!.node)!, kept),
      );
      found.#gradients.set(stages[index]!, kept);
    }
    return found;
  }

  /** For the products of a stage, by their layer's name. */
  async samples(scope: Scope, stage: Stage): Promise<Map<string, WeightedSample>> {
    const { pass, gradients } = await this.backward(scope, stage);
    const samples = new Map<string, WeightedSample>();
    for (const node of stage.graph.nodes)
      if (node.kind === 'linear')
        samples.set(node.layer.name, {
          inputs: pass.valueOf(node.operands[0]!),
          gradient: gradients.get(node)!,
        });
    return samples;
  }

  /** The values of a stage, and the gradient of each node. Only the first stage may follow a later one. */
  async backward(scope: Scope, stage: Stage): Promise<StageGradients> {
    const index = this.stages.indexOf(stage);
    while (this.#reached < index - 1) {
      const next = this.#reached + 1;
      await withScope(async (own) =>
        this.#advance(next, (await this.#forward(own, this.stages[next]!, this.#inputOf(next))).pass),
      );
    }
    const found = await this.#backward(scope, stage, this.#inputOf(index));
    await this.#advance(index, found.pass);
    return found;
  }

  #copy(x: Matrix, output: Matrix): Promise<unknown> {
    return this.job.engine.run('combine', { a: 1, x, output });
  }

  #inputOf(index: number): Matrix | undefined {
    return index > 0 ? this.#states[(index - 1) % 2] : undefined;
  }

  async #advance(index: number, { output }: StagePass): Promise<void> {
    if (index <= this.#reached || index === this.stages.length - 1) return;
    await this.#copy(output, this.#states[index % 2]!);
    this.#reached = index;
  }

  async #backward(scope: Scope, stage: Stage, input: Matrix | undefined): Promise<StageGradients> {
    const { engine, model } = this.job;
    const { pass, vectors } = await this.#forward(scope, stage, input);
    const given = this.#gradients.get(stage);
    if (!given) await this.loss.differentiate(pass.output);
    const arena = new Arena(scope, pass.output.rows, arenaWidths(stage).gradients);
    const differentiable: Differentiable = {
      parameters: { layers: new Map(), vectors },
      async weightsOf(layer: Layer, own: Scope): Promise<Matrix> {
        const values = own.matrix(layer.outputs, layer.inputs);
        await withScope(async (stored) =>
          (await readFloatRows(engine, stored, model.checkpoint, layer)).read(0, values),
        );
        return values;
      },
      gradientOf: () => undefined,
    };
    return { pass, gradients: await backward(pass, differentiable, given ?? pass.output, arena) };
  }

  /** The weights in the kernels' layout are freed at once, since the way back reads them in another. */
  #forward(
    scope: Scope,
    stage: Stage,
    input: Matrix | undefined,
  ): Promise<{ pass: StagePass; vectors: Parameters['vectors'] }> {
    const { engine, model, signal } = this.job;
    const { batch } = this.loss;
    const rows = batch.tokens.length;
    const arena = new Arena(scope, rows, arenaWidths(stage).values);
    const pass = new StagePass(
      engine,
      stage,
      arena,
      input,
      scope.spreadMatrix(rows, stage.output.width),
      true,
    );
    return withScope(async (temporary) => {
      const parameters = await loadStage(engine, temporary, model, stage.graph, { signal });
      await pass.forward(parameters, batch);
      return {
        pass,
        vectors: new Map(
          [...parameters.vectors].map(([name, vector]) => [name, scope.vector(vector.read())]),
        ),
      };
    });
  }
}
