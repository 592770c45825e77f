// Which recipes training can follow, and what it does with each layer.
import { LowbitError } from '../common/errors.js';
import { isPackedCache } from '../formats/cache.js';
import { formatNamed } from '../formats/table.js';
import { needsCalibration, searchesActivations, searchesWeights } from '../recipes/needs.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { Layer } from '../runtime/graph.js';
import { TRAINED_RULES } from './moving-grid.js';

/** A `rounded` layer is trained through its quantizer. A `frozen` one is quantized once. */
export function treatmentOf({ role }: Layer, { weights }: LayerSettings): 'float' | 'rounded' | 'frozen' {
  return weights.format === 'float' ? 'float' : role === 'block' ? 'rounded' : 'frozen';
}

function roundedConflict(settings: LayerSettings): string | undefined {
  const { weights, scales, activations, transforms, rounding, afterwards } = settings;
  const isRule = (rule: string): boolean => TRAINED_RULES.some((known) => known === rule);
  if (!formatNamed(weights.format)?.trainable?.(settings))
    return 'its weights must be uniform "levels" or a "minifloat"';
  if (typeof weights.groupSize === 'number') return 'its group size must be "row" or "tensor"';
  if (!isRule(scales.rule) || !isRule(activations.rule))
    return `its rules must be among ${TRAINED_RULES.join(', ')}`;
  if (activations.format === 'pyramid' || searchesWeights(settings) || searchesActivations(settings))
    return 'it can have no pyramid activations and no search of formats';
  const isPlain = transforms.smoothing === 'none' && !transforms.hadamard && rounding.method === 'nearest';
  return isPlain && afterwards.correction === 'none' && !scales.powerOfTwo
    ? undefined
    : 'it can have no transform, error feedback, correction or scales that are powers of two';
}

function refuse(subject: string, conflict: string | undefined | false): void {
  if (conflict)
    throw new LowbitError(
      'INVALID_RECIPE',
      `The recipe cannot train ${subject}: ${conflict}. Extend the preset "statqat", or a rotated one such as "default".`,
    );
}

/** A rotated recipe is quantized first, and only its scales are trained. */
export function trainsScales({ transforms, rotation }: ResolvedRecipe): boolean {
  return transforms.hadamard || rotation.stream || rotation.heads;
}

export function checkScalesTrainable(
  layers: readonly Layer[],
  settings: ReadonlyMap<string, LayerSettings>,
): void {
  const formatOf = ({ name }: Layer): ReturnType<typeof formatNamed> =>
    formatNamed(settings.get(name)!.weights.format);
  for (const layer of layers)
    refuse(`"${layer.name}"`, formatOf(layer)?.decoderLayersOnly && 'its weights are in two parts');
  refuse(
    'a model',
    !layers.some((layer) => layer.role === 'block' && formatOf(layer)) && 'its decoder layers have no scales',
  );
}

export function checkTrainable(
  recipe: ResolvedRecipe,
  layers: readonly Layer[],
  settings: ReadonlyMap<string, LayerSettings>,
): void {
  const { attention, clipSearch, kvCache } = recipe;
  const hasMore =
    attention.format !== 'float' || clipSearch.method !== 'none' || isPackedCache(kvCache.format);
  refuse('a model', hasMore && 'it can have no rounded attention, clipping search or packed cache');
  for (const layer of layers) {
    const own = settings.get(layer.name)!;
    const treatment = treatmentOf(layer, own);
    if (treatment === 'rounded') refuse(`"${layer.name}"`, roundedConflict(own));
    if (treatment === 'frozen')
      refuse(`"${layer.name}"`, needsCalibration(own) && 'it is quantized without calibration');
  }
}
