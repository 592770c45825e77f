// The gradient of a loss at each layer's output, in the float model. Its square is the diagonal of the Fisher information.
// Only the hidden states between stages and their gradients are kept. A stage runs again when its turn comes.
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { type Batch, batchOf } from '../runtime/batch.js';
import { readFloatRows } from '../runtime/float-weights.js';
import { Arena, arenaWidths, type Differentiable, StagePass } from '../runtime/gradients.js';
import type { Layer, Node } from '../runtime/graph.js';
import { loadParameters, type Parameters } from '../runtime/parameters.js';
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

export class OutputGradients {
  /** By the stage that reads them. */
  readonly #states = new Map<Stage, Matrix>();
  /** By the stage that writes them. The head's are too large to keep. */
  readonly #gradients = new Map<Stage, Matrix>();

  private constructor(
    private readonly job: ModelJob,
    readonly loss: Loss,
  ) {}

  static async measure(
    job: ModelJob,
    scope: Scope,
    all: readonly Stage[],
    loss: Loss,
  ): Promise<OutputGradients> {
    const found = new OutputGradients(job, loss);
    const stages = all.filter(computes);
    const kept = async (x: Matrix): Promise<Matrix> => {
      const output = scope.spreadMatrix(x.rows, x.columns);
      await job.engine.run('combine', { a: 1, x, output });
      return output;
    };
    for (const [index, stage] of stages.slice(1).entries())
      found.#states.set(
        stage,
        await withScope(async (own) => kept((await found.#forward(own, stages[index]!)).pass.output)),
      );
    for (const [index, stage] of [...stages.entries()].slice(1).toReversed()) {
      const gradient = await withScope(async (own) =>
        kept((await found.backward(own, stage)).gradients.get(stage.input!.node)!),
      );
      found.#gradients.set(stages[index - 1]!, gradient);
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

  /** The values of a stage, and the gradient of each node. */
  async backward(scope: Scope, stage: Stage): Promise<{ pass: StagePass; gradients: Map<Node, Matrix> }> {
    const { engine, model } = this.job;
    const { pass, vectors } = await this.#forward(scope, stage);
    const given = this.#gradients.get(stage);
    if (!given) await this.loss.differentiate(pass.output);
    const arena = new Arena(scope, pass.output.rows, arenaWidths(stage).gradients);
    return withScope(async (temporary) => {
      const weights = new Map<Layer, Matrix>();
      for (const node of stage.graph.nodes) {
        if (node.kind !== 'linear') continue;
        const values = temporary.matrix(node.layer.outputs, node.layer.inputs);
        await withScope(async (own) =>
          (await readFloatRows(engine, own, model.checkpoint, node.layer)).read(0, values),
        );
        weights.set(node.layer, values);
      }
      const differentiable: Differentiable = {
        parameters: { layers: new Map(), vectors },
        weightsOf: (layer) => weights.get(layer)!,
        gradientOf: () => undefined,
      };
      return {
        pass,
        gradients: await pass.backward(differentiable, this.loss.batch, given ?? pass.output, arena),
      };
    });
  }

  /** The weights in the kernels' layout are freed at once, since the way back reads them in another. */
  #forward(scope: Scope, stage: Stage): Promise<{ pass: StagePass; vectors: Parameters['vectors'] }> {
    const { engine, model, signal } = this.job;
    const { batch } = this.loss;
    const rows = batch.tokens.length;
    const arena = new Arena(scope, rows, arenaWidths(stage).values);
    const pass = new StagePass(
      engine,
      stage,
      arena,
      this.#states.get(stage),
      scope.spreadMatrix(rows, stage.output.width),
    );
    return withScope(async (temporary) => {
      const parameters = await loadParameters(engine, temporary, model, stage.graph, { signal });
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
