// GGUF's block types. Units are fixed from the weights as they are; the solver then picks each group's counts.
import { writeBfloats } from '../../codecs/bfloat.js';
import { LowbitError } from '../../common/errors.js';
import type { Engine } from '../../native/engine.js';
import type { Grid } from '../../native/jobs.js';
import { type Matrix, type Scope, withScope } from '../../native/memory.js';
import { largestOf } from '../../quantizers/columns.js';
import { quantizeScalar } from '../../quantizers/scalar.js';
import { chooseGrids, type GridSettings } from '../../quantizers/scale-search.js';
import type { WeightProblem } from '../problem.js';
import { type Parts, sliceParts } from '../shape.js';
import { BLOCK_TYPES, type BlockType, UNIT_COLUMNS } from './storage.js';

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

export async function solveBlocks(type: BlockType, problem: WeightProblem): Promise<void> {
  const { engine, pieces, stored, hessian, feedback, signal } = problem;
  const { bits, groupSize, symmetric, units: counted } = BLOCK_TYPES[type];
  const form = { kind: 'block', bits } as const;
  const settings: GridSettings = {
    form,
    levels: [],
    groupSize,
    symmetric,
    rowScaled: false,
    rule: problem.settings.scales.rule,
  };
  for await (const { first, count, values, weights } of pieces()) {
    if ((await largestOf(engine, weights)).some((largest) => largest > LARGEST_WEIGHT))
      throw new LowbitError(
        'LIMIT_EXCEEDED',
        `The scales of ${type} are halves, so it cannot hold a weight above ${LARGEST_WEIGHT}.`,
      );
    await withScope(async (scope) => {
      const parts = sliceParts(stored, problem.parts, { first, count });
      const units = counted && (await chooseUnits(engine, scope, weights, settings, counted.countBits));
      const { grid, codes } = await quantizeScalar(engine, scope, {
        weights,
        settings,
        units,
        hessian,
        feedback,
        signal,
      });
      await engine.run('transpose', { input: codes, output: values });
      await engine.run('packRows', { values, bits, bytes: parts.codes! });
      await storeGrid(engine, scope, grid, type, parts);
    });
  }
}
