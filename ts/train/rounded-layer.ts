// A layer that trains in floats and runs packed. Its packed form is what gets saved, so no code is ever chosen twice.
import { allocateLayer, type PackedLayer } from '../formats/packed-layer.js';
import { gridLevels, scalarGrid } from '../codecs/scalar-grid.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import { layoutFor } from '../recipes/layer-layout.js';
import type { LayerSettings } from '../recipes/schema.js';
import { oddLevels } from '../quantizers/statistical.js';
import { MovingGrid, type TrainedRule } from './moving-grid.js';

export class RoundedLayer {
  readonly packed: PackedLayer;
  /** What the codes stand for. */
  readonly rounded: Matrix;
  readonly weightGrid: MovingGrid;
  /** For a static scale. */
  readonly inputGrid?: MovingGrid;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    private readonly weights: Matrix,
    settings: LayerSettings,
  ) {
    const layout = layoutFor(settings, { outputs: weights.rows, inputs: weights.columns })!;
    const { bits, minifloat, shifted = false, activationGrid = 'int8' } = layout;
    const { rule, clipping } = settings.scales;
    const levels = minifloat ? gridLevels(minifloat) : oddLevels(bits);
    this.packed = allocateLayer(scope, layout, 0);
    this.packed.parts.levels?.write(Int8Array.from(levels));
    this.rounded = scope.matrix(weights.rows, weights.columns);
    const form = { bits, floats: minifloat && scalarGrid(minifloat) };
    const count = settings.weights.groupSize === 'tensor' ? 1 : weights.rows;
    this.weightGrid = new MovingGrid(
      engine,
      scope,
      { form, levels, rule: rule as TrainedRule, shifted, clipping },
      count,
    );
    if (layout.activations !== 'static') return;
    const ofInputs = {
      form: { bits: 8, floats: scalarGrid(activationGrid) },
      levels: gridLevels(activationGrid),
    };
    this.inputGrid = new MovingGrid(
      engine,
      scope,
      { ...ofInputs, rule: settings.activations.rule as TrainedRule, shifted: false, clipping },
      1,
    );
  }

  /** Zero until inputs have been seen. */
  get inputScale(): number | undefined {
    return this.inputGrid?.placements.read()[0];
  }

  /** Rounds the weights to their grid as it stands. */
  async pack(): Promise<void> {
    const { parts, layout } = this.packed;
    const { grids } = this.weightGrid;
    await this.engine.run('roundToRowGrids', {
      values: this.weights,
      grids,
      rounded: this.rounded,
      codes: parts.codes!,
    });
    [parts.row_scales, parts.row_zeros].forEach((part, index) => {
      const own = grids.placements.rowRange(index, 1).read();
      part?.write(own.length === 1 ? new Float32Array(layout.outputs).fill(own[0]!) : own);
    });
    parts.input_scale?.write(Float32Array.of(this.inputScale || 1));
  }
}
