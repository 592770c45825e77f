// From a layer's settings to how it is stored.
import { blockSettings, blockTypeFor, isBlockType } from '../formats/gguf-types.js';
import { leastCodebookRows, vectorOf } from '../formats/codebook.js';
import { E4M3_VARIANTS } from '../formats/dual-precision.js';
import type { PackedShape } from '../formats/format.js';
import { largestOrder } from '../codecs/hadamard.js';
import type { MinifloatName } from '../codecs/minifloat.js';
import type { PackedLayout } from '../formats/packed-layer.js';
import { type GridName, minifloatsOf, standardMinifloat } from '../codecs/scalar-grid.js';
import { FORMATS } from '../formats/table.js';
import { LONGEST_SPAN } from '../native/operations.js';
import { type Order, orderChannels, type Ordering } from '../quantizers/ordering.js';
import type { LayerSettings, MinifloatChoice, OperandSettings } from './schema.js';

/** The first stands where nothing can be searched. */
export function minifloatCandidates(choice: MinifloatChoice, bits: number): MinifloatName[] {
  if (choice !== 'search' && choice !== 'standard') return [choice];
  return [...new Set([standardMinifloat(bits), ...(choice === 'search' ? minifloatsOf(bits) : [])])];
}

/** None for floats and pyramids. */
export function gridCandidates({
  format,
  bits,
  minifloat,
}: OperandSettings | LayerSettings['activations']): GridName[] {
  if (format === 'float' || format === 'pyramid') return [];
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

/** From GPTVQ's bits = log2(k) / d + k d 8 / l: a book of k INT8 vectors costs `cost` bits for each of l weights. */
function bookShape(
  bits: number,
  { dimensions, cost, rank }: LayerSettings['codebooks'],
): Partial<PackedShape> {
  const entries = 2 ** (bits * dimensions);
  const served = (8 * entries * dimensions) / cost;
  const bookRows = Math.max(leastCodebookRows(bits * dimensions), served / LONGEST_SPAN);
  return {
    dimensions,
    bookRows,
    bookColumns: served / bookRows,
    ...(rank === 'half' && { bookRank: entries / 2 }),
  };
}

export function hadamardOrderFor(
  wanted: LayerSettings['transforms']['hadamardOrder'],
  width: number,
): number | undefined {
  return wanted === 'overlapping' ? undefined : largestOrder(width, wanted === 'largest' ? width : wanted);
}

/** At 8 bits a scale has no multiple but itself. */
function hasActivationGroups({ scale, bits }: LayerSettings['activations']): boolean {
  return scale === 'per-group' && bits < 8;
}

/** Nothing for float weights. */
export function layoutFor(
  { transforms, weights: asked, codebooks, activations }: LayerSettings,
  { outputs, inputs }: { outputs: number; inputs: number },
  chosen: ChosenGrids = {},
): PackedLayout | undefined {
  const weights = isBlockType(asked.format)
    ? { ...asked, ...blockSettings(blockTypeFor(asked.format, inputs)) }
    : asked;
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
  const hadamardOrder = transforms.hadamard && hadamardOrderFor(transforms.hadamardOrder, inputs);
  return {
    format,
    bits,
    groupSize,
    ...(minifloat && { minifloat }),
    ...(shifted && { shifted }),
    ...(format === 'codebook' && bookShape(bits, codebooks)),
    // Until the pulses are known, the widest.
    ...(format === 'pyramid' && { gainBits: weights.gainBits, pulseBits: 10 }),
    ...(format === 'bit-split' && { split: weights.split }),
    smoothing: transforms.smoothing !== 'none',
    hadamard: transforms.hadamard,
    ...(hadamardOrder && { hadamardOrder }),
    activations:
      activations.format === 'float' ? 'float' : activations.scale === 'static' ? 'static' : 'per-token',
    ...(hasActivationGroups(activations) && { activationGroup: activations.groupSize }),
    ...(activationGrid !== 'int8' && { activationGrid }),
    ...(activations.clip < 1 &&
      gridCandidates(activations).length > 0 && { activationClip: activations.clip }),
    ...(activations.format === 'pyramid' && {
      activationPyramids: { bits: activations.bits, groupSize: activations.groupSize },
    }),
    outputs,
    inputs,
  };
}

/** What the solver must keep together: the channels of a group, and within it those of a vector. */
export interface SolvingUnits {
  groupSize: number;
  dimensions: number;
}

export function solvingUnits({
  groupSize,
  bookColumns = groupSize,
  dimensions = 1,
}: PackedShape): SolvingUnits {
  return { groupSize: bookColumns, dimensions };
}

export function orderFor(
  { groupSize, dimensions }: SolvingUnits,
  order: Order,
  importance: Float32Array,
): Ordering {
  return orderChannels(importance, order, groupSize, LONGEST_SPAN, (channel) =>
    vectorOf(channel, dimensions),
  );
}
