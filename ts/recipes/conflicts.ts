// Combinations of options that make no sense. Each function gives the reason, or nothing.
import { roleFault } from '../formats/packed-layer.js';
import { minifloatConflict } from '../formats/settings.js';
import { formatNamed, FORMATS } from '../formats/table.js';
import type { Layer } from '../runtime/graph.js';
import { isTwoSided, needsCalibration, searchesActivations, searchesWeights, usesFisher } from './needs.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings, OperandSettings } from './schema.js';

export function operandConflict(operand: OperandSettings | LayerSettings['activations']): string | undefined {
  return operand.format === 'minifloat' ? minifloatConflict(operand) : undefined;
}

function weightConflict(settings: LayerSettings, role: Layer['role']): string | undefined {
  const { format: name, bits, groupSize, symmetric } = settings.weights;
  if (name === 'float') return undefined;
  const { fixed, groupUnit, conflict, blockFields } = FORMATS[name];
  if (settings.activations.format === 'per-block' && !blockFields)
    return "per-block activations need one of GGUF's types of weights";
  if (fixed && (bits !== fixed.bits || groupSize !== fixed.groupSize || symmetric !== fixed.symmetric))
    return `${name} has ${fixed.bits} bits, in ${fixed.symmetric ? 'symmetric' : 'asymmetric'} groups of ${fixed.groupSize}`;
  const fitsUnit = typeof groupSize !== 'number' || groupSize % groupUnit === 0;
  return (
    roleFault(name, role) ??
    (fitsUnit
      ? conflict(settings, name)
      : `weights.groupSize must be a multiple of ${groupUnit} for ${name} weights, not ${groupSize}`)
  );
}

function activationConflict(activations: LayerSettings['activations']): string | undefined {
  if (['float', 'pyramid', 'per-block'].includes(activations.format) && activations.scale === 'static')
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

function twoSidedConflict(settings: LayerSettings, role: Layer['role']): string | undefined {
  const { weights, rounding } = settings;
  if (!isTwoSided(settings)) return undefined;
  if (role !== 'block' || rounding.method !== 'error-feedback')
    return 'rounding.twoSided is for decoder layers with error feedback';
  if (!formatNamed(weights.format)?.solvesRowsApart)
    return `${weights.format} weights cannot have rounding.twoSided`;
  return weights.groupSize === 'tensor' || searchesWeights(settings)
    ? 'rounding.twoSided takes neither one scale for the tensor nor a search of rows on the output'
    : undefined;
}

export function modelConflict({ rotation, extraBit, weights }: ResolvedRecipe): string | undefined {
  if (extraBit && weights.format !== 'trellis') return 'extraBit needs trellis weights';
  return rotation.expansion !== 0 && !rotation.stream
    ? 'expansion needs a rotated residual stream (rotation.stream)'
    : undefined;
}

export function findConflict(settings: LayerSettings, role: Layer['role']): string | undefined {
  const lookedUp = role === 'embedding' || role === 'positions';
  const usesInput = needsCalibration(settings) || settings.activations.format !== 'float';
  if (settings.weights.format === 'float' && (usesInput || settings.transforms.hadamard))
    return 'float weights take no transform, scale search, error feedback, correction or rounded activations';
  if (lookedUp && usesInput)
    return 'a table that is only looked up has no input for smoothing, searches on the output, error feedback, correction or rounded activations';
  return (
    weightConflict(settings, role) ??
    activationConflict(settings.activations) ??
    searchConflict(settings) ??
    twoSidedConflict(settings, role)
  );
}
