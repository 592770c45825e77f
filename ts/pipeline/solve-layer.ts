// A layer's packed tensors, as a function of its weights, its input's statistics and its settings.
import { LowbitError } from '../errors.js';
import {
  allocateLayer,
  type PackedLayer,
  type PackedLayout,
  partRows,
  readSmoothing,
  writeSmoothing,
} from '../formats/packed-layer.js';
import { FORMATS } from '../formats/table.js';
import type { Engine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import { evenSpans } from '../quantizers/ordering.js';
import type { GridSettings } from '../quantizers/scale-search.js';
import { quantizeUniform, type UniformProblem } from '../quantizers/uniform.js';
import { type InputTransform, uploadTransform } from '../runtime/input-transform.js';
import { type FloatRows, pieceRows } from '../runtime/tensors.js';
import { smoothingFactors } from '../transforms/smoothing.js';
import type { InputStatistics } from './input-statistics.js';
import type { LayerSettings } from './recipe-schema.js';

export interface SolveContext {
  engine: Engine;
  seed: number;
  warn(message: string): void;
  signal?: AbortSignal;
}

/** Nothing for float weights. */
export function layoutFor(
  { transforms, weights, activations }: LayerSettings,
  { outputs, inputs }: { outputs: number; inputs: number },
): PackedLayout | undefined {
  const { format, bits } = weights;
  if (format === 'float') return undefined;
  const { rowScaled, longestGroup } = FORMATS[format];
  const wanted = weights.groupSize === 'row' || (rowScaled && bits === 8) ? inputs : weights.groupSize;
  return {
    format,
    bits,
    groupSize: Math.min(wanted, inputs, longestGroup),
    smoothing: transforms.smoothing !== 'none',
    hadamard: transforms.hadamard,
    activations: activations.format === 'float' ? 'float' : activations.scale,
    outputs,
    inputs,
  };
}

/** Without statistics, the steps that need them fall back: no smoothing, the weights' own error, nearest rounding. */
export async function solveLayer(
  context: SolveContext,
  scope: Scope,
  rows: FloatRows,
  settings: LayerSettings,
  statistics?: InputStatistics,
): Promise<PackedLayer> {
  const layout = layoutFor(settings, rows)!;
  layout.smoothing &&= statistics !== undefined;
  const packed = allocateLayer(scope, layout, context.seed);
  if (layout.smoothing)
    writeSmoothing(packed, smoothingFactors(settings.transforms, await statistics!.channels()));
  const transform: InputTransform = {
    width: rows.inputs,
    smoothing: readSmoothing(packed),
    hadamard: layout.hadamard,
    seed: context.seed,
  };
  const key = JSON.stringify(settings.transforms);

  if (layout.activations === 'static') {
    if (!statistics)
      throw new LowbitError('INVALID_ARGUMENT', 'A static activation scale needs sample activations.');
    packed.parts.input_scale!.write(
      Float32Array.of(Math.max((await statistics.largestAfter(key, transform)) / 127, 1e-30)),
    );
  }

  const { bits, groupSize } = layout;
  const { rowScaled } = FORMATS[layout.format];
  const { rule } = settings.scales;
  const grid: GridSettings = {
    bits,
    groupSize,
    rowScaled,
    rule,
    symmetric: settings.weights.symmetric || (rowScaled && bits === 8),
  };
  const withFeedback = settings.rounding.method === 'error-feedback';
  await solvePieces(context.engine, rows, transform, packed, {
    settings: grid,
    hessian: rule === 'output-error' ? await statistics?.hessian(key, transform) : undefined,
    feedback: withFeedback
      ? await statistics?.feedback(key, transform, { ...settings.rounding, groupSize }, context)
      : undefined,
    signal: context.signal,
  });
  return packed;
}

/** Output channels are independent, so a large layer is solved a piece at a time. */
function solvePieces(
  engine: Engine,
  rows: FloatRows,
  transform: InputTransform,
  packed: PackedLayer,
  problem: Omit<UniformProblem, 'weights'>,
): Promise<void> {
  return withScope(async (scope) => {
    const steps = uploadTransform(scope, transform, 'weights');
    const byOutput = scope.spreadMatrix(pieceRows(rows), rows.inputs);
    const byInput = scope.spreadMatrix(rows.inputs, byOutput.rows);
    for (const { first, count } of evenSpans(rows.outputs, byOutput.rows)) {
      problem.signal?.throwIfAborted();
      const values = byOutput.rowRange(0, count);
      const weights = byInput.columnRange(0, count);
      await rows.read(first, values);
      if (steps) await engine.run('transformRows', { values, transform: steps });
      await engine.run('transpose', { input: values, output: weights });
      await withScope(async (temporary) => {
        const { grid, codes } = await quantizeUniform(engine, temporary, { ...problem, weights });
        await engine.run('transpose', { input: codes, output: values });
        await engine.run('storeWeights', { codes: values, grid, stored: partRows(packed, first, count) });
      });
    }
  });
}
