// From a layer's settings to how it is stored.
import { E4M3_VARIANTS } from '../formats/dual-precision.js';
import type { MinifloatName } from '../formats/minifloat.js';
import type { PackedLayout } from '../formats/packed-layer.js';
import { type GridName, minifloatsOf, standardMinifloat } from '../formats/scalar-grid.js';
import { FORMATS } from '../formats/table.js';
import type { LayerSettings, MinifloatChoice, OperandSettings } from './recipe-schema.js';

/** The first stands where nothing can be searched. */
export function minifloatCandidates(choice: MinifloatChoice, bits: number): MinifloatName[] {
  if (choice !== 'search' && choice !== 'standard') return [choice];
  return [...new Set([standardMinifloat(bits), ...(choice === 'search' ? minifloatsOf(bits) : [])])];
}

/** None for floats. */
export function gridCandidates({ format, bits, minifloat }: OperandSettings): GridName[] {
  if (format === 'float') return [];
  return format === 'integer' ? [`int${bits}`] : minifloatCandidates(minifloat, bits);
}

/** What a search has settled, in place of the first candidates. */
export interface ChosenGrids {
  weights?: MinifloatName;
  activations?: GridName;
}

function minifloatOf({ format, bits, minifloat }: LayerSettings['weights']): MinifloatName | undefined {
  if (format === 'dual-precision') return E4M3_VARIANTS.find((name) => name === minifloat) ?? 'e4m3';
  return format === 'minifloat' ? minifloatCandidates(minifloat, bits)[0] : undefined;
}

/** Nothing for float weights. */
export function layoutFor(
  { transforms, weights, activations }: LayerSettings,
  { outputs, inputs }: { outputs: number; inputs: number },
  chosen: ChosenGrids = {},
): PackedLayout | undefined {
  const { format, bits } = weights;
  if (format === 'float') return undefined;
  const { rowScaled, longestGroup } = FORMATS[format];
  const wanted =
    typeof weights.groupSize === 'string' || (rowScaled && bits === 8) ? inputs : weights.groupSize;
  const groupSize = Math.min(wanted, inputs, longestGroup);
  const minifloat = chosen.weights ?? minifloatOf(weights);
  const shifted =
    (format === 'minifloat' || format === 'levels') && !weights.symmetric && groupSize === inputs;
  const activationGrid = chosen.activations ?? gridCandidates(activations)[0] ?? 'int8';
  return {
    format,
    bits,
    groupSize,
    ...(minifloat && { minifloat }),
    ...(shifted && { shifted }),
    smoothing: transforms.smoothing !== 'none',
    hadamard: transforms.hadamard,
    activations: activations.format === 'float' ? 'float' : activations.scale,
    ...(activationGrid !== 'int8' && { activationGrid }),
    outputs,
    inputs,
  };
}
