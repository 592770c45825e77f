// GGUF's block types. Units are fixed from the weights as they are; the solver then picks each group's counts.
import { LowbitError } from '../common/errors.js';
import { writeBfloats } from '../codecs/bfloat.js';
import {
  BLOCK_TYPES,
  type BlockType,
  blockTypeFor,
  isBlockType,
  UNIT_COLUMNS,
} from '../formats/gguf-types.js';
import type { Parts } from '../formats/format.js';
import { sliceLayer } from '../formats/packed-layer.js';
import type { Engine } from '../native/engine.js';
import type { Grid } from '../native/jobs.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { quantizeScalar } from '../quantizers/scalar.js';
import { chooseGrids, type GridSettings } from '../quantizers/scale-search.js';
import type { Layer } from '../runtime/graph.js';
import type { LayerSettings } from '../recipes/schema.js';
import { largestOf, type WeightProblem } from './weight-pieces.js';

/** Up to here, every scale and unit is a half. */
const LARGEST_WEIGHT = 2 ** 17;

/** The least half from `wanted` up whose multiples to `most` have 8 significant bits: 2^e, or 3 * 2^e if that fits. */
function unitFrom(wanted: number, most: number): number {
  const power = 2 ** Math.max(-24, Math.ceil(Math.log2(wanted)));
  return 3 * most < 256 && power >= 2 ** -22 && 0.75 * power >= wanted ? 0.75 * power : power;
}

/** For each group and output, the unit of its block. */
function unitsOf(sizes: Float32Array, outputs: number, groupsEach: number, most: number): Float32Array {
  const units = new Float32Array(sizes.length);
  for (let block = 0; block < sizes.length; block += groupsEach * outputs) {
    const end = block + groupsEach * outputs;
    for (let first = block; first < block + outputs; first++) {
      let largest = 0;
      for (let at = first; at < end; at += outputs) largest = Math.max(largest, Math.abs(sizes[at]!));
      const unit = unitFrom(largest / most, most);
      for (let at = first; at < end; at += outputs) units[at] = unit;
    }
  }
  return units;
}

function offsetsOf({ scales, zeros }: Grid): Float32Array {
  const ofGroups = zeros.read();
  return scales.read().map((scale, at) => scale * ofGroups[at]!);
}

async function chooseUnits(
  engine: Engine,
  scope: Scope,
  weights: Matrix,
  settings: GridSettings,
  countBits: number,
): Promise<Pick<Grid, 'scaleUnits' | 'offsetUnits' | 'mostUnits'>> {
  const { form, groupSize, symmetric } = settings;
  const ofGroups = (): Matrix => scope.matrix(weights.rows / groupSize, weights.columns);
  const covering = { ...form, scales: ofGroups(), zeros: ofGroups() };
  await chooseGrids(engine, { ...settings, rule: 'min-max' }, weights, covering);
  const mostUnits = 2 ** (countBits - Number(symmetric)) - 1;
  const unitsFor = (sizes: Float32Array): Matrix =>
    ofGroups().write(unitsOf(sizes, weights.columns, UNIT_COLUMNS / groupSize, mostUnits));
  return {
    mostUnits,
    scaleUnits: unitsFor(covering.scales.read()),
    offsetUnits: symmetric ? undefined : unitsFor(offsetsOf(covering)),
  };
}

async function storeGrid(
  engine: Engine,
  scope: Scope,
  grid: Grid,
  type: BlockType,
  parts: Parts,
): Promise<void> {
  const { groupSize, units: { countBits } = {} } = BLOCK_TYPES[type];
  const { rows: groups, columns: outputs } = grid.scales;
  const byOutput = async (values: Float32Array): Promise<Matrix> => {
    const output = scope.matrix(outputs, groups);
    await engine.run('transpose', { input: scope.matrix(groups, outputs).write(values), output });
    return output;
  };
  const storeCounted = async (what: string, sizes: Float32Array, units: Float32Array): Promise<void> => {
    const values = await byOutput(sizes.map((size, at) => Math.round(size / units[at]!) & 255));
    await engine.run('packRows', { values, bits: countBits!, bytes: parts[`${what}_counts`]! });
    const repeated = (await byOutput(units)).read();
    const once = new Float32Array((repeated.length * groupSize) / UNIT_COLUMNS);
    writeBfloats(
      parts[`${what}_units`]!,
      once.map((_, block) => repeated[(block * UNIT_COLUMNS) / groupSize]!),
    );
  };
  if (grid.scaleUnits) await storeCounted('step', grid.scales.read(), grid.scaleUnits.read());
  else writeBfloats(parts.steps!, (await byOutput(grid.scales.read())).read());
  if (grid.offsetUnits) await storeCounted('offset', offsetsOf(grid), grid.offsetUnits.read());
}

export function warnOfFallbacks(
  layers: readonly Layer[],
  settings: ReadonlyMap<string, LayerSettings>,
  warn: (message: string) => void,
): void {
  for (const { name, inputs } of layers) {
    const { format } = settings.get(name)!.weights;
    if (!isBlockType(format) || blockTypeFor(format, inputs) === format) continue;
    warn(
      `${format} needs a multiple of ${UNIT_COLUMNS} inputs, so the layers with ${inputs} are ${blockTypeFor(format, inputs)}.`,
    );
  }
}

export async function solveBlocks({
  engine,
  pieces,
  packed,
  settings: { scales },
  ...problem
}: WeightProblem): Promise<void> {
  const type = packed.layout.format as BlockType;
  const { bits, groupSize, symmetric, units: counted } = BLOCK_TYPES[type];
  const form = { kind: 'block', bits } as const;
  const settings: GridSettings = {
    form,
    levels: [],
    groupSize,
    symmetric,
    rowScaled: false,
    rule: scales.rule,
  };
  for await (const { first, count, values, weights } of pieces()) {
    if ((await largestOf(engine, weights)).some((largest) => largest > LARGEST_WEIGHT))
      throw new LowbitError(
        'LIMIT_EXCEEDED',
        `The scales of ${type} are halves, so it cannot hold a weight above ${LARGEST_WEIGHT}.`,
      );
    await withScope(async (scope) => {
      const { parts } = sliceLayer(packed, first, count);
      const units = counted && (await chooseUnits(engine, scope, weights, settings, counted.countBits));
      const { grid, codes } = await quantizeScalar(engine, scope, { ...problem, weights, settings, units });
      await engine.run('transpose', { input: codes, output: values });
      await engine.run('packRows', { values, bits, bytes: parts.codes! });
      await storeGrid(engine, scope, grid, type, parts);
    });
  }
}
