// Combinations of options that make no sense. Each function gives the reason, or nothing.
import { LOW_BITS } from '../formats/bit-split.js';
import { blockSettings, type BlockType, isBlockType } from '../formats/gguf-types.js';
import { isCodebookWidth } from '../formats/codebook.js';
import { E4M3_VARIANTS } from '../formats/dual-precision.js';
import { CODE_BITS, GROUP_UNIT, isCodeWidth } from '../formats/format.js';
import { MOST_LEVEL_BITS } from '../formats/levels.js';
import { minifloatBits } from '../codecs/scalar-grid.js';
import { FORMATS } from '../formats/table.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { isFitted } from '../quantizers/scale-search.js';
import type { Layer } from '../runtime/graph.js';
import { needsCalibration, searchesActivations, searchesWeights, usesFisher } from './needs.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings, OperandSettings } from './schema.js';

export function operandConflict({
  format,
  bits,
  minifloat,
}: OperandSettings | LayerSettings['weights' | 'activations']): string | undefined {
  if (format !== 'minifloat' || minifloat === 'standard' || minifloat === 'search') return undefined;
  const own = minifloatBits(minifloat);
  if (!isCodeWidth(own)) return `there are no codes of ${own} bits, as ${minifloat} has`;
  return own === bits ? undefined : `${minifloat} has ${own} bits, not ${bits}`;
}

function vectorConflict({ weights, codebooks, scales, rounding }: LayerSettings): string | undefined {
  const { format, bits, groupSize } = weights;
  if (scales.rule === 'output-error' || groupSize === 'tensor')
    return 'vectors take neither the output-error rule nor one scale for the tensor';
  if (rounding.method === 'error-feedback' && rounding.order === 'activation')
    return 'activation order would tear vectors apart; use group-aware order';
  if (format === 'pyramid')
    return groupSize === 'row' || groupSize > LONGEST_SPAN
      ? `a pyramid has at most ${LONGEST_SPAN} weights`
      : undefined;
  if (!isCodebookWidth(bits, codebooks.dimensions))
    return `codebooks have 2, 3 or 4 bits for a weight, and only 2 in 4 dimensions, not ${bits} in ${codebooks.dimensions}`;
  return codebooks.rank === 'half' && codebooks.dimensions > 1
    ? 'only books of one dimension can have half rank'
    : undefined;
}

function blockConflict(type: BlockType, { weights, scales }: LayerSettings): string | undefined {
  const { bits, groupSize, symmetric } = blockSettings(type);
  if (weights.bits !== bits || weights.groupSize !== groupSize || weights.symmetric !== symmetric)
    return `${type} has ${bits} bits, in ${symmetric ? 'symmetric' : 'asymmetric'} groups of ${groupSize}`;
  return isFitted(scales.rule)
    ? `${type} takes the scale rules min-max, grid-search and output-error`
    : undefined;
}

function weightConflict(settings: LayerSettings): string | undefined {
  const { weights, scales } = settings;
  const { format, bits, groupSize, minifloat } = weights;
  if (format === 'float') return undefined;
  if (isBlockType(format)) return blockConflict(format, settings);
  const { groupUnit = GROUP_UNIT } = FORMATS[format];
  if (typeof groupSize === 'number' && groupSize % groupUnit !== 0)
    return `weights.groupSize must be a multiple of ${groupUnit} for ${format} weights, not ${groupSize}`;
  if (format === 'codebook' || format === 'pyramid') return vectorConflict(settings);
  if (!isCodeWidth(bits))
    return `weights.bits must be one of ${CODE_BITS.join(', ')} for ${format} weights, not ${bits}`;
  if (format === 'bit-split' && (bits !== LOW_BITS || groupSize !== 'row' || scales.rule === 'output-error'))
    return 'bit-split weights have a dense part of 4 bits and the group size "row", and take no output-error rule';
  if (format === 'levels' && bits > MOST_LEVEL_BITS)
    return `a table of levels takes at most ${MOST_LEVEL_BITS} bits`;
  if (format === 'dual-precision' && bits === 8)
    return 'dual-precision codes are narrower than FP8; use the minifloat format';
  if (format === 'dual-precision' && ![...E4M3_VARIANTS, 'standard', 'search'].includes(minifloat))
    return `dual-precision weights are multiplied as ${E4M3_VARIANTS.join(' or ')}`;
  if (format === 'dual-grained' && groupSize === 'tensor')
    return 'dual-grained weights have a scale for each row';
  const takesRows = format !== 'dual-grained' && format !== 'dual-precision';
  const canSearch = groupSize === 'row' ? takesRows : groupSize !== 'tensor' && groupSize <= LONGEST_SPAN;
  if (scales.rule === 'output-error' && !canSearch)
    return `the output-error rule needs groups of at most ${LONGEST_SPAN}${takesRows ? ', or rows' : ''}`;
  return operandConflict(weights);
}

function activationConflict(activations: LayerSettings['activations']): string | undefined {
  if (['float', 'pyramid'].includes(activations.format) && activations.scale === 'static')
    return 'a static scale needs integer or minifloat activations';
  if (activations.scale === 'per-group' && activations.format !== 'integer')
    return 'a scale for each group needs integer activations';
  if (activations.scale !== 'static' && activations.rule !== 'min-max')
    return `the activations' rule "${activations.rule}" needs a static scale`;
  if (activations.scale === 'static' && activations.clip < 1)
    return 'a static scale is clipped by its rule, not by a ratio';
  return operandConflict(activations);
}

function searchConflict(settings: LayerSettings): string | undefined {
  const { smoothing, alpha } = settings.transforms;
  if (smoothing === 'power' && alpha === 'search') return 'only "migration" smoothing can search its alpha';
  const searches = searchesWeights(settings) || searchesActivations(settings);
  if (usesFisher(settings) && !searches)
    return 'the Fisher metric needs a search of formats, or of rows or a static scale on the output';
  return smoothing === 'migration' && searches
    ? '"migration" smoothing cannot be combined with a search of formats or of rows on the output'
    : undefined;
}

export function modelConflict({ rotation }: ResolvedRecipe): string | undefined {
  return rotation.expansion !== 0 && !rotation.stream ? 'expansion needs a rotated stream' : undefined;
}

export function findConflict(settings: LayerSettings, role: Layer['role']): string | undefined {
  const lookedUp = role === 'embedding' || role === 'positions';
  const usesInput = needsCalibration(settings) || settings.activations.format !== 'float';
  if (settings.weights.format === 'float' && (usesInput || settings.transforms.hadamard))
    return 'float weights take no transform, scale search, error feedback, correction or rounded activations';
  if (lookedUp && usesInput)
    return 'a table that is only looked up has no input for smoothing, searches on the output, error feedback, correction or rounded activations';
  if (settings.weights.format === 'bit-split' && role !== 'block')
    return 'only the blocks can have bit-split weights';
  return weightConflict(settings) ?? activationConflict(settings.activations) ?? searchConflict(settings);
}
