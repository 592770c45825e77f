// Correcting toward the float model. By the time the residual stream reaches a layer that adds to it, it has drifted
// by d from the float model's. The layer reads x, so it can take off the part of d that is linear in x:
//
//     change = argmin sum |d - change x|^2 + damping |change|^2 = (sum d x') inverse(H + damping)
//
// The layer is then solved for its weights plus that change.
import type { Engine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import type { Architecture, Layer } from '../runtime/graph.js';
import { ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';
import type { FloatRows } from '../runtime/tensors.js';
import type { InputStatistics } from './input-statistics.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';

/** With fewer tokens for each input channel, the change would fit their noise. */
const FEWEST_TOKENS_PER_INPUT = 2;

/** Whether a layer writes the sum that a stage ends in, and has a Hessian of enough tokens. */
export function canCorrect(
  { output }: Stage,
  layer: Layer,
  { rounding }: LayerSettings,
  tokens: number,
): boolean {
  const { kind, operands } = output.node;
  return (
    kind === 'add' &&
    operands.some(({ node }) => node.kind === 'linear' && node.layer === layer) &&
    rounding.method === 'error-feedback' &&
    tokens >= FEWEST_TOKENS_PER_INPUT * layer.inputs
  );
}

/** Whether so many calibration tokens also run through the float model, for some layer to be corrected toward it. */
export function needsFloatStates(
  { calibration }: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  architecture: Architecture,
  tokens: number,
): boolean {
  const corrects = (part: Stage): boolean =>
    ownLayers(part).some((layer) => canCorrect(part, layer, settings.get(layer.name)!, tokens));
  return calibration.mode === 'corrective' && stagesOf(architecture).flatMap(partsOf).some(corrects);
}

export class Drift {
  /** The sum of x d', and then the change, transposed. */
  readonly #products: Matrix;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    { inputs, outputs }: Layer,
  ) {
    this.#products = scope.spreadMatrix(inputs, outputs);
  }

  /** `reached` is overwritten. */
  add(inputs: Matrix, reached: Matrix, wanted: Matrix): Promise<void> {
    return this.engine.runAll((submit) => {
      submit('combine', { a: 1, x: wanted, b: -1, y: reached, output: reached });
      submit('multiply', {
        left: inputs,
        transposeLeft: true,
        right: reached,
        output: this.#products,
        accumulate: true,
      });
    });
  }

  /** Once all is added. */
  async correct(rows: FloatRows, statistics: InputStatistics, signal?: AbortSignal): Promise<FloatRows> {
    const { engine } = this;
    // The fewer tokens a channel has, the more of the fit is noise. Some damping stays, for text of another kind.
    await statistics.solve(this.#products, 0.1 + (2 * statistics.width) / statistics.tokens, signal);
    const read = (first: number, output: Matrix): Promise<void> =>
      withScope(async (scope) => {
        const change = scope.spreadMatrix(output.rows, output.columns);
        await rows.read(first, output);
        await engine.run('transpose', {
          input: this.#products.columnRange(first, output.rows),
          output: change,
        });
        await engine.run('combine', { a: 1, x: output, b: 1, y: change, output });
      });
    return { ...rows, read };
  }
}
