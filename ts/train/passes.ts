// The forward and the backward pass of a whole model, over one batch.
import { mostOf } from '../common/numbers.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import { Arena, arenaWidths, shapeOf, sumOfStrides } from '../runtime/arena.js';
import type { Batch } from '../runtime/batch.js';
import { backward, type Differentiable } from '../runtime/gradients.js';
import { StagePass } from '../runtime/stage-pass.js';
import type { Node } from '../runtime/graph.js';
import { computes, type Stage } from '../runtime/stage.js';

export interface Learner extends Differentiable {
  /** For a model that learns from the gradients of a stage's values. It learns nothing in the first stage. */
  afterBackward?(pass: StagePass, gradients: ReadonlyMap<Node, Matrix>): Promise<void>;
}

/** Of the gradient that one stage hands to the one before it. */
function carriedWidth(stages: readonly Stage[]): number {
  return mostOf(stages.slice(0, -1), ({ output }) => sumOfStrides([shapeOf(output)]));
}

/** Floats for each token. With `recomputes`, the stages share one arena, and each runs again before its gradients. */
function widthsOf(
  stages: readonly Stage[],
  recomputes: boolean,
): { kept: number; shared: number; gradients: number } {
  const widths = stages.map(arenaWidths);
  const values = widths.map((own) => own.values);
  const between = [sumOfStrides(stages.map(({ output }) => shapeOf(output))), carriedWidth(stages)];
  return {
    kept: [...between, ...(recomputes ? [] : values)].reduce((a, b) => a + b),
    shared: recomputes ? Math.max(...values) : 0,
    gradients: Math.max(...widths.map((own) => own.gradients)),
  };
}

export function passesBytes(stages: readonly Stage[], tokens: number, recomputes: boolean): number {
  const { kept, shared, gradients } = widthsOf(stages, recomputes);
  return 4 * tokens * (kept + shared + gradients);
}

export class Passes {
  readonly #passes: StagePass[] = [];
  readonly #gradients: Arena;
  readonly #carried: Arena;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    stages: readonly Stage[],
    tokens: number,
    private readonly recomputes: boolean,
  ) {
    const widths = widthsOf(stages, recomputes);
    const [kept, shared] = [new Arena(scope, tokens, widths.kept), new Arena(scope, tokens, widths.shared)];
    this.#gradients = new Arena(scope, tokens, widths.gradients);
    this.#carried = kept.split(carriedWidth(stages));
    for (const stage of stages.filter(computes)) {
      const [input, output] = [this.#passes.at(-1)?.output, kept.takeFor(shapeOf(stage.output))];
      this.#passes.push(new StagePass(engine, stage, recomputes ? shared.cleared() : kept, input, output));
    }
  }

  get logits(): Matrix {
    return this.#passes.at(-1)!.output;
  }

  /** `observe` may read a stage's values before the next stage runs. */
  async forward(
    { parameters }: Differentiable,
    batch: Batch,
    observe?: (pass: StagePass) => Promise<unknown>,
  ): Promise<void> {
    for (const pass of this.#passes) {
      await pass.forward(parameters, batch);
      await observe?.(pass);
    }
  }

  /** Adds to the model's gradients, once `logits` has been replaced by its own. */
  async backward(model: Learner, batch: Batch): Promise<void> {
    let gradient = this.logits;
    for (const pass of this.#passes.slice(model.afterBackward ? 1 : 0).toReversed()) {
      if (this.recomputes && gradient !== this.logits) await pass.forward(model.parameters, batch);
      const found = await backward(pass, model, gradient, this.#gradients.cleared());
      await model.afterBackward?.(pass, found);
      const x = pass.stage.input && found.get(pass.stage.input.node);
      if (x)
        await this.engine.run('combine', {
          a: 1,
          x,
          output: (gradient = this.#carried.cleared().take(x.columns, x.rows)),
        });
    }
  }
}
