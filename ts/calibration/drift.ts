// How far the residual stream has drifted from the float model's. solve/drift-change.ts takes that off again.
import { mostOf } from '../common/numbers.js';
import { dot } from '../common/tensor.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { Architecture, Layer, NormNode } from '../runtime/graph.js';
import { ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';

/** With fewer tokens for each input channel, the change would fit their noise. */
const FEWEST_TOKENS_PER_INPUT = 2;

/** The layer that writes the sum that a stage ends in, and the norm that its output first goes through, if any. */
export function writerOf({ output: { node } }: Stage): { layer: Layer; norm?: NormNode } | undefined {
  if (node.kind !== 'add') return undefined;
  const branch = node.operands[1]!.node;
  const norm = branch.kind === 'norm' && !branch.centered ? branch : undefined;
  const writer = norm?.operands[0]!.node ?? branch;
  return writer.kind === 'linear' ? { layer: writer.layer, norm } : undefined;
}

/** Whether a layer is that writer, and has a Hessian of enough tokens. */
export function canCorrect(stage: Stage, layer: Layer, { rounding }: LayerSettings, tokens: number): boolean {
  return (
    writerOf(stage)?.layer === layer &&
    rounding.method === 'error-feedback' &&
    tokens >= FEWEST_TOKENS_PER_INPUT * layer.inputs
  );
}

function correctedLayers(
  { calibration }: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  architecture: Architecture,
  tokens: number,
): Layer[] {
  const parts = calibration.mode === 'corrective' ? stagesOf(architecture).flatMap(partsOf) : [];
  return parts.flatMap((part) =>
    ownLayers(part).filter((layer) => canCorrect(part, layer, settings.get(layer.name)!, tokens)),
  );
}

/** Whether so many calibration tokens also run through the float model, for some layer to be corrected toward it. */
export function needsFloatStates(
  recipe: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  architecture: Architecture,
  tokens: number,
): boolean {
  return correctedLayers(recipe, settings, architecture, tokens).length > 0;
}

/** How many calibration tokens it takes for every layer that the recipe corrects. */
export function tokensToCorrect(
  recipe: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  architecture: Architecture,
): number {
  const layers = correctedLayers(recipe, settings, architecture, Infinity);
  return FEWEST_TOKENS_PER_INPUT * mostOf(layers, ({ inputs }) => inputs);
}

/** Of the median gain. A channel with much less would need a change that the norm then spreads over all the others. */
const SMALLEST_GAIN = 0.25;

/** 1 / gain, damped. */
function inverseOf(gains: Float32Array): Float32Array {
  const floor = SMALLEST_GAIN * gains.map(Math.abs).toSorted()[gains.length >> 1]!;
  return gains.map((gain) => gain / (gain * gain + floor * floor) || 0);
}

export class Drift {
  /** The sum of x d'. */
  readonly products: Matrix;
  readonly #inverseGains?: Float32Array;

  /** `gains` are those of a norm between the layer and the residual stream. */
  constructor(
    private readonly engine: Engine,
    scope: Scope,
    { inputs, outputs }: Layer,
    gains?: Float32Array,
  ) {
    this.products = scope.spreadMatrix(inputs, outputs);
    this.#inverseGains = gains && inverseOf(gains);
  }

  /** `reached` is overwritten. Behind a norm, so are the layer's `outputs`. */
  async add(inputs: Matrix, reached: Matrix, wanted: Matrix, outputs?: Matrix): Promise<void> {
    if (outputs) this.#undoNorm(outputs);
    await this.engine.runAll((submit) => {
      submit('combine', { a: 1, x: wanted, b: -1, y: reached, output: reached });
      if (outputs) submit('multiplyElements', { values: reached, factors: outputs });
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

  /** The stream gains g y / rms(y), so moving it by d takes a change of d rms(y) / g in y. This leaves those factors. */
  #undoNorm(outputs: Matrix): void {
    const [values, inverse] = [outputs.read(), this.#inverseGains!];
    for (let first = 0; first < values.length; first += inverse.length) {
      const row = values.subarray(first, first + inverse.length);
      const rms = Math.sqrt(dot(row, row) / row.length);
      for (let i = 0; i < row.length; i++) row[i] = rms * inverse[i]!;
    }
    outputs.write(values);
  }
}
