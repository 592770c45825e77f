// One matrix through the same solver and kernels as a model's layers.
import { CalibratedInput, solveOn } from '../calibration/calibrated-input.js';
import { checkOptions, checkSeed, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { checkLength, type Tensor, type TensorInput } from '../common/tensor.js';
import { type PackedLayer, storedBytes } from '../formats/packed-layer.js';
import { type Engine, ENGINE_OPTIONS, type EngineOptions, sharedEngine } from '../native/engine.js';
import { type Matrix, Scope, withScope } from '../native/memory.js';
import { downloadTensor, requireFinite, uploadTensor } from '../native/transfer.js';
import { isTwoSided, needsCalibration, needsOf } from '../recipes/needs.js';
import { resolveRecipe } from '../recipes/resolve.js';
import type { LayerSettings, Recipe } from '../recipes/schema.js';
import { weightsOfMatrix } from '../runtime/float-weights.js';
import { dequantize, linearPlan } from '../runtime/packed-matrix.js';
import { type LoadedLayer, loadPackedLayer, residentBytes } from '../runtime/loaded-layer.js';
import type { Plan } from '../runtime/plan.js';
import type { SolveContext } from '../solve/context.js';

export interface QuantizeTensorOptions extends EngineOptions {
  bits?: number;
  /** Sample inputs, [tokens, inputs]. Without them, the options that need calibration are left out. */
  activations?: TensorInput;
  seed?: number;
  signal?: AbortSignal;
}

export interface PackedTensor extends Disposable, AsyncDisposable {
  /** [outputs, inputs] */
  readonly shape: readonly [number, number];
  /** As stored, scales included. */
  readonly bytes: number;
  readonly bitsPerWeight: number;
  readonly warnings: readonly string[];
  /** The weights that the codes stand for, with transforms undone. */
  dequantize(): Tensor;
  /** Frees its memory now, and not when it is collected. Products under way finish. Harmless twice. `using` calls it. */
  dispose(): void;
}

interface LoadedTensor {
  layer: LoadedLayer;
  plan: Plan;
  scope: Scope;
}

/** Null once disposed of. */
const loadedTensors = new WeakMap<PackedTensor, LoadedTensor | null>();

function loadedOf(packed: PackedTensor): LoadedTensor {
  const loaded = loadedTensors.get(packed);
  if (loaded === null) throw new LowbitError('DISPOSED', 'The packed tensor has been disposed of.');
  if (!loaded) throw invalidArgument('the weights', 'a result of quantizeTensor', packed);
  return loaded;
}

/** `weights` is [outputs, inputs] without gaps between its rows, and `inputs` [tokens, inputs]. */
export async function solveMatrix(
  context: SolveContext,
  scope: Scope,
  weights: Matrix,
  settings: LayerSettings,
  inputs?: Matrix,
): Promise<PackedLayer> {
  const { engine } = context;
  const replay = async function* (): AsyncGenerator<Matrix> {
    yield inputs!;
  };
  const input =
    inputs && needsCalibration(settings)
      ? new CalibratedInput(
          engine,
          { name: 'weights', width: inputs.columns, tokens: inputs.rows, replay },
          needsOf([settings]),
        )
      : undefined;
  try {
    await input?.add(inputs!);
    return await solveOn(context, scope, { weights: weightsOfMatrix(weights), settings }, input);
  } finally {
    input?.release();
  }
}

async function toPackedTensor(
  engine: Engine,
  packed: PackedLayer,
  warnings: readonly string[],
): Promise<PackedTensor> {
  const { layout } = packed;
  const scope = new Scope({ collected: true });
  const layer = await loadPackedLayer(engine, scope, packed, scope.bytes(residentBytes(layout)));
  const bytes = storedBytes(layout);
  const dispose = (): void => {
    loadedTensors.set(tensor, null);
    scope.release();
  };
  const tensor: PackedTensor = {
    shape: [layout.outputs, layout.inputs],
    bytes,
    bitsPerWeight: (8 * bytes) / (layout.outputs * layout.inputs),
    warnings,
    dequantize: () => dequantize(loadedOf(tensor).layer),
    dispose,
    [Symbol.dispose]: dispose,
    [Symbol.asyncDispose]: async () => dispose(),
  };
  loadedTensors.set(tensor, { layer, plan: linearPlan(scope, [layer]), scope });
  return tensor;
}

/** Quantizes [outputs, inputs] weights with a recipe's settings for the decoder layers. */
export function quantizeTensor(
  tensor: TensorInput,
  recipe: string | Recipe = 'default',
  options: QuantizeTensorOptions = {},
): Promise<PackedTensor> {
  return withScope(async (scope) => {
    checkOptions(options, [...ENGINE_OPTIONS, 'bits', 'activations', 'seed', 'signal']);
    const weights = uploadTensor(scope, 'weights', tensor);
    const inputs =
      options.activations === undefined
        ? undefined
        : uploadTensor(scope, 'activations', options.activations, weights.columns);
    const settings = await resolveRecipe(recipe, options.bits);
    if (settings.weights.format === 'float')
      throw new LowbitError('INVALID_RECIPE', 'quantizeTensor needs a packed weight format, not "float".');
    const engine = sharedEngine(options);
    await Promise.all([
      requireFinite(engine, 'weights', weights),
      inputs && requireFinite(engine, 'activations', inputs),
    ]);
    const warnings = isTwoSided(settings)
      ? ['Rounding is not two-sided, since that needs the gradients of a whole model.']
      : [];
    const context: SolveContext = {
      engine,
      seed: checkSeed(options.seed ?? 0),
      signal: options.signal,
      warn: (message) => warnings.push(message),
    };
    return toPackedTensor(engine, await solveMatrix(context, scope, weights, settings, inputs), warnings);
  });
}

/** [tokens, inputs] times the packed weights' transpose, on the packed kernels. */
export function matmul(
  input: TensorInput,
  packed: PackedTensor,
  options: EngineOptions = {},
): Promise<Tensor> {
  return withScope(async (scope) => {
    checkOptions(options, ENGINE_OPTIONS);
    const loaded = loadedOf(packed);
    const { rows: outputs, columns } = loaded.layer.weights;
    const x = uploadTensor(scope, 'input', input, columns);
    checkLength(`a product of ${x.rows} x ${outputs}`, x.rows * outputs);
    const y = scope.matrix(x.rows, outputs);
    const engine = sharedEngine(options);
    await Promise.all([
      requireFinite(engine, 'input', x),
      engine.run('runPlan', { plan: loaded.plan.handle, rows: x.rows, ports: [x, y] }),
    ]);
    return downloadTensor(y);
  });
}
