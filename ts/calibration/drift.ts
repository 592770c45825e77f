// How far the residual stream has drifted from the float model's. solve/drift-change.ts takes that off again.
import { mostOf } from '../common/numbers.js';
import { dot } from '../common/tensor.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type Architecture, type Layer, type NodeOf, type NormNode, wholeGraph } from '../runtime/graph.js';
import { factorOf, gainsOf } from '../runtime/node-operands.js';
import type { Parameters } from '../runtime/parameters.js';
import { ownLayers, partsOf, type Stage, stagesOf } from '../runtime/stage.js';
import { type AddProduct, productsOn } from '../solve/pool.js';

/** With fewer tokens for each input channel, the change would fit their noise. */
export const FEWEST_TOKENS_PER_INPUT = 2;

export interface Writer {
  node: NodeOf<'linear' | 'experts'>;
  /** What its output goes through on its way into the residual stream, the last first. */
  norms: NormNode[];
  scales: NodeOf<'scale'>[];
}

/** What writes the sum that a stage ends in. In an expert, that is its last layer. */
export function writerOf({ output }: Stage): Writer | undefined {
  const found: Omit<Writer, 'node'> = { norms: [], scales: [] };
  let isAdded = false;
  for (let { node } = output; ; node = node.operands[Number(node.kind === 'add')]!.node) {
    if (node.kind === 'linear') return isAdded || node.layer.siblings ? { node, ...found } : undefined;
    if (node.kind === 'experts')
      return isAdded && found.norms.length + found.scales.length === 0 ? { node, ...found } : undefined;
    if (node.kind === 'add') isAdded = true;
    else if (node.kind === 'scale') found.scales.push(node);
    else if (node.kind === 'norm' && isAdded && !node.centered) found.norms.push(node);
    else if (node.kind !== 'join') return undefined;
  }
}

/** Whether a layer is that writer, and has a Hessian of enough tokens. */
export function canCorrect(stage: Stage, layer: Layer, { rounding }: LayerSettings, tokens: number): boolean {
  const writer = writerOf(stage)?.node;
  return (
    writer?.kind === 'linear' &&
    writer.layer === layer &&
    rounding.method === 'error-feedback' &&
    tokens * writer.places >= FEWEST_TOKENS_PER_INPUT * layer.inputs
  );
}

function correctedLayers(
  { calibration }: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  architecture: Architecture,
  tokens: number,
): Layer[] {
  const parts = calibration.mode === 'corrective' ? stagesOf(architecture).flatMap(partsOf) : [];
  return [...parts, ...parts.flatMap(({ graph }) => graph.allExperts())].flatMap((part) =>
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
  const places = new Map(
    wholeGraph(architecture)
      .graph.nodesOf('linear')
      .map((node) => [node.layer.name, node.places]),
  );
  return mostOf(layers, ({ name, inputs }) =>
    Math.ceil((FEWEST_TOKENS_PER_INPUT * inputs) / (places.get(name) ?? 1)),
  );
}

/** Of the median gain. A channel with much less would need a change that the norm then spreads over all the others. */
const SMALLEST_GAIN = 0.25;

/** 1 / gain, damped. */
function inverseOf(gains: Float32Array): Float32Array {
  const floor = SMALLEST_GAIN * gains.map(Math.abs).toSorted()[gains.length >> 1]!;
  return gains.map((gain) => gain / (gain * gain + floor * floor) || 0);
}

/** The stream gains g y / rms(y), so moving it by d takes a change of d rms(y) / g in y. This leaves those factors. */
function undoNorm(outputs: Matrix, inverse: Float32Array): void {
  const values = outputs.read();
  for (let first = 0; first < values.length; first += inverse.length) {
    const row = values.subarray(first, first + inverse.length);
    const rms = Math.sqrt(dot(row, row) / row.length);
    for (let i = 0; i < row.length; i++) row[i] = rms * inverse[i]!;
  }
  outputs.write(values);
}

export class Drift {
  /** The sum of x d'. */
  readonly products: Matrix;
  readonly #inverseGains: Float32Array[];
  readonly #inverseScale: number;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    { node, norms, scales }: Writer,
    parameters: Parameters,
    private readonly addProduct: AddProduct = productsOn(engine),
  ) {
    this.products = scope.spreadMatrix(node.operands[0]!.width, node.width);
    this.#inverseGains = norms.map((norm) => inverseOf(gainsOf(norm, parameters)!));
    const scale = scales.reduce((product, own) => product * factorOf(own, parameters), 1);
    this.#inverseScale = scale && 1 / scale;
  }

  /** `beforeNorms` are the inputs of the writer's norms. They are overwritten, and so is `reached`. */
  async add(
    inputs: Matrix,
    reached: Matrix,
    wanted: Matrix,
    beforeNorms: readonly Matrix[] = [],
  ): Promise<void> {
    const [x, y] = [wanted, reached].map((states) => states.columnRange(0, this.products.columns)) as [
      Matrix,
      Matrix,
    ];
    beforeNorms.forEach((outputs, index) => undoNorm(outputs, this.#inverseGains[index]!));
    await this.engine.runAll((submit) => {
      submit('combine', { a: this.#inverseScale, x, b: -this.#inverseScale, y, output: y });
      for (const factors of beforeNorms) submit('multiplyElements', { values: y, factors });
    });
    await this.addProduct({ left: inputs, right: y, output: this.products });
  }
}
