// The gradient of the next-token loss at each layer's output, whose square is the diagonal of the Fisher information.
// Only the hidden states between stages and their gradients are kept. A stage runs again when its turn comes.
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { Arena, arenaWidths, type Batch, type Differentiable, StagePass } from '../runtime/gradients.js';
import type { Node } from '../runtime/graph.js';
import { loadParameters, type Parameters } from '../runtime/parameters.js';
import type { Stage } from '../runtime/stage.js';
import { type ModelFiles, readFloatRows } from '../runtime/tensors.js';
import { someWindows } from './calibration-text.js';

/** What a layer of the float model reads, and the gradient of what it writes. */
export interface WeightedSample {
  inputs: Matrix;
  gradient: Matrix;
}

const TOKENS = 1024;

export class OutputGradients {
  readonly #batch: Batch;
  readonly #targets: Int32Array;
  /** By the stage that reads them. */
  readonly #states = new Map<Stage, Matrix>();
  /** By the stage that writes them. The head's are too large to keep. */
  readonly #gradients = new Map<Stage, Matrix>();

  private constructor(
    private readonly engine: Engine,
    private readonly model: ModelFiles,
    windows: readonly Int32Array[],
    private readonly signal?: AbortSignal,
  ) {
    const joined = (first: number, end?: number): Int32Array =>
      Int32Array.from(windows.flatMap((window) => [...window.subarray(first, end)]));
    this.#batch = { tokens: joined(0, -1), lengths: Int32Array.from(windows, ({ length }) => length - 1) };
    this.#targets = joined(1);
  }

  static async measure(
    { engine, model, signal }: { engine: Engine; model: ModelFiles; signal?: AbortSignal },
    scope: Scope,
    stages: readonly Stage[],
    windows: readonly Int32Array[],
  ): Promise<OutputGradients> {
    const found = new OutputGradients(engine, model, someWindows(windows, TOKENS), signal);
    const kept = async (x: Matrix): Promise<Matrix> => {
      const output = scope.spreadMatrix(x.rows, x.columns);
      await engine.run('combine', { a: 1, x, output });
      return output;
    };
    for (const [index, stage] of stages.slice(1).entries())
      found.#states.set(
        stage,
        await withScope(async (own) => kept((await found.#forward(own, stages[index]!)).pass.output)),
      );
    for (const [index, stage] of [...stages.entries()].slice(2).toReversed()) {
      const gradient = await withScope(async (own) =>
        kept((await found.#backward(own, stage)).gradients.get(stage.input!.node)!),
      );
      found.#gradients.set(stages[index - 1]!, gradient);
    }
    return found;
  }

  /** For the layers of a stage after the first, by name. */
  async samples(scope: Scope, stage: Stage): Promise<Map<string, WeightedSample>> {
    const { pass, gradients } = await this.#backward(scope, stage);
    const samples = new Map<string, WeightedSample>();
    for (const node of stage.graph.nodes)
      if (node.kind === 'linear')
        samples.set(node.layer.name, {
          inputs: pass.valueOf(node.operands[0]!),
          gradient: gradients.get(node)!,
        });
    return samples;
  }

  async #forward(scope: Scope, stage: Stage): Promise<{ pass: StagePass; parameters: Parameters }> {
    const { engine, model, signal } = this;
    const rows = this.#targets.length;
    const parameters = await loadParameters(engine, scope, model, stage.graph, { signal });
    const arena = new Arena(scope, rows, arenaWidths(stage).values);
    const pass = new StagePass(
      engine,
      stage,
      arena,
      this.#states.get(stage),
      scope.spreadMatrix(rows, stage.output.width),
    );
    await pass.forward(parameters, this.#batch);
    return { pass, parameters };
  }

  async #backward(scope: Scope, stage: Stage): Promise<{ pass: StagePass; gradients: Map<Node, Matrix> }> {
    const { engine } = this;
    const { pass, parameters } = await this.#forward(scope, stage);
    const given = this.#gradients.get(stage);
    if (!given) await engine.run('lossGradient', { logits: pass.output, targets: this.#targets, scale: 1 });
    const arena = new Arena(scope, pass.output.rows, arenaWidths(stage).gradients);
    return withScope(async (temporary) => {
      const weights = new Map(
        stage.graph.layers().map((layer) => [layer, temporary.matrix(layer.outputs, layer.inputs)]),
      );
      for (const [layer, values] of weights)
        await withScope(async (own) =>
          (await readFloatRows(engine, own, this.model.checkpoint, layer)).read(0, values),
        );
      const model: Differentiable = {
        parameters,
        weightsOf: (layer) => weights.get(layer)!,
        gradientOf: () => undefined,
      };
      return { pass, gradients: await pass.backward(model, this.#batch, given ?? pass.output, arena) };
    });
  }
}
