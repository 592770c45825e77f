// How far the residual stream has drifted from the float model's. solve/drift-change.ts takes that off again.
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { Architecture, Layer } from '../runtime/graph.js';
import { ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';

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
  /** The sum of x d'. */
  readonly products: Matrix;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    { inputs, outputs }: Layer,
  ) {
    this.products = scope.spreadMatrix(inputs, outputs);
  }

  /** `reached` is overwritten. */
  add(inputs: Matrix, reached: Matrix, wanted: Matrix): Promise<void> {
    return this.engine.runAll((submit) => {
      submit('combine', { a: 1, x: wanted, b: -1, y: reached, output: reached });
      submit('multiply', {
        left: inputs,
        transposeLeft: true,
        right: reached,
        output: this.products,
        accumulate: true,
        coarse: true,
      });
    });
  }
}
