// LLM-FP4's algorithm 1: the formats and clipping points of a layer's input and weights, searched in turn on the
// error of its output.
import type { MinifloatName } from '../codecs/minifloat.js';
import { type GridName, scalarGrid } from '../codecs/scalar-grid.js';
import type { WeightPiece } from '../formats/problem.js';
import { formatNamed, FORMATS } from '../formats/table.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import {
  ACTIVATION_RANGE,
  type Clip,
  ClipSearch,
  SEARCH_ROUNDS,
  WEIGHT_RANGE,
} from '../quantizers/clip-search.js';
import { largestOf } from '../quantizers/columns.js';
import { groupOfEach, ScaleSearch } from '../quantizers/scale-search.js';
import { gridCandidates, layoutFor } from '../recipes/layer-layout.js';
import { searchesActivations, searchesWeights } from '../recipes/needs.js';
import type { LayerSettings } from '../recipes/schema.js';
import type { FloatRows } from '../runtime/float-weights.js';
import { type InputTransform, uploadTransform } from '../runtime/input-transform.js';
import { type ChannelStatistics, smoothingFactors } from '../transforms/smoothing.js';
import type { Solver } from './context.js';
import { type InputStatistics, sampleOf, type SearchResult, type WeightedSample } from './request.js';
import { WeightPieces } from './weight-pieces.js';

/** Every trial multiplies this many. */
const SEARCH_TOKENS = 1024;

/** An operand without a candidate is not rounded. */
interface Trial {
  activations: Clip<GridName | undefined>;
  weights?: Clip<MinifloatName | undefined>;
}

class LayerJudge {
  readonly #pieces: WeightPieces;
  readonly #rounded: Matrix;
  readonly #expected: Matrix;
  readonly #errors: Matrix;

  constructor(
    private readonly context: Solver & { seed: number },
    scope: Scope,
    private readonly rows: FloatRows,
    private readonly settings: LayerSettings,
    private readonly sample: Matrix,
    private readonly channels: ChannelStatistics,
    /** With it, each error of the sample's outputs is multiplied by its gradient. */
    private readonly gradient?: Matrix,
  ) {
    this.#pieces = new WeightPieces(context, scope, rows, sample.rows);
    this.#rounded = scope.spreadMatrix(sample.rows, sample.columns);
    this.#expected = scope.spreadMatrix(sample.rows, this.#pieces.size);
    this.#errors = scope.spreadMatrix(sample.rows, this.#pieces.size);
  }

  transformFor({ grid, ratios }: Trial['activations']): InputTransform {
    const { transforms } = this.settings;
    const smoothing = smoothingFactors(transforms, this.channels, { grid, ratio: ratios[0]! });
    const { hadamard, hadamardOrder } = layoutFor(this.settings, this.rows)!;
    return { width: this.rows.inputs, smoothing, hadamard, hadamardOrder, seed: this.context.seed };
  }

  /** Leaves the sample as the layer would multiply it, and returns its static scale, if it has one. */
  roundSample(clip: Trial['activations']): Promise<number | undefined> {
    return withScope(async (scope) => {
      const { engine } = this.context;
      const values = this.#rounded;
      const transform = uploadTransform(scope, this.transformFor(clip), 'activations');
      await engine.run('combine', { a: 1, x: this.sample, output: values });
      if (transform) await engine.run('transformRows', { values, transform });
      if (!clip.grid) return undefined;
      const grid = scalarGrid(clip.grid);
      const isStatic = this.settings.activations.scale === 'static';
      const scale = isStatic
        ? Math.max(((await this.#largest()) * clip.ratios[0]!) / grid.largest, 1e-30)
        : undefined;
      const { activationClip, activationGroup: groupSize } = layoutFor(this.settings, this.rows)!;
      await engine.run('roundRows', { values, quantizer: { grid, scale, clip: activationClip, groupSize } });
      return scale;
    });
  }

  /** Each trial's squared error in each output channel. */
  async judge(trials: readonly Trial[]): Promise<Float32Array[]> {
    const { engine } = this.context;
    const losses = trials.map(() => new Float32Array(this.rows.outputs));
    for await (const { first, count, weights: floats } of this.#pieces.all()) {
      const [expected, errors] = [this.#expected.columnRange(0, count), this.#errors.columnRange(0, count)];
      await engine.run('multiply', { left: this.sample, right: floats, output: expected });
      for (const [index, { activations, weights }] of trials.entries()) {
        await withScope(async (scope) => {
          if (activations !== trials[index - 1]?.activations) await this.roundSample(activations);
          const transform = uploadTransform(scope, this.transformFor(activations), 'weights');
          const piece = await this.#pieces.read(first, count, transform);
          if (weights) await this.#roundWeights(scope, piece, weights);
          const dots = scope.matrix(1, count);
          await Promise.all([
            engine.run('multiply', {
              left: this.#rounded,
              right: piece.weights,
              output: errors,
              coarse: true,
            }),
            engine.run('combine', { a: 1, x: expected, b: -1, y: errors, output: errors }),
            this.gradient &&
              engine.run('multiplyElements', {
                values: errors,
                factors: this.gradient.columnRange(first, count),
              }),
            engine.run('columnDots', { x: errors, y: errors, dots }),
          ]);
          losses[index]!.set(dots.read(), first);
        });
      }
    }
    return losses;
  }

  /** The shifts of the pre-shifted bias follow the clipping point, and leave the largest channel as it is. */
  async #largest(): Promise<number> {
    const { smoothing, hadamard } = this.settings.transforms;
    const isMoved = hadamard || (smoothing !== 'none' && smoothing !== 'power-of-two');
    const largest = isMoved ? await largestOf(this.context.engine, this.#rounded) : this.channels.largest;
    return largest.reduce((a, b) => Math.max(a, b));
  }

  async #roundWeights(
    scope: Scope,
    { first, count, weights }: WeightPiece,
    { grid: minifloat, ratios }: NonNullable<Trial['weights']>,
  ): Promise<void> {
    const { engine } = this.context;
    const layout = layoutFor(this.settings, this.rows, { weights: minifloat })!;
    const settings = FORMATS[layout.format].grids!(scope, layout, this.settings);
    const shrinks = ratios.subarray(first, first + count);
    const grid = await new ScaleSearch(engine, { weights, settings, shrinks }).choose(scope, false);
    const groups = groupOfEach(
      Int32Array.from({ length: weights.rows }, (_, channel) => channel),
      layout.groupSize,
    );
    await engine.run('roundToGrid', { weights, grid, groups, rounded: weights });
  }
}

export function searchJointly(
  context: Solver & { seed: number },
  rows: FloatRows,
  settings: LayerSettings,
  statistics: InputStatistics,
  weighted?: WeightedSample,
): Promise<SearchResult> {
  return withScope(async (scope) => {
    const judge = new LayerJudge(
      context,
      scope,
      rows,
      settings,
      weighted?.inputs ?? sampleOf(statistics, SEARCH_TOKENS),
      statistics,
      weighted?.gradient,
    );
    const ofInputs = searchesActivations(settings);
    const inputs = new ClipSearch(
      ofInputs ? gridCandidates(settings.activations) : [undefined],
      1,
      ACTIVATION_RANGE,
    );
    const weightGrids = formatNamed(settings.weights.format)!.minifloats?.(settings) ?? [undefined];
    const weights = searchesWeights(settings)
      ? new ClipSearch<MinifloatName | undefined>(weightGrids, rows.outputs, WEIGHT_RANGE)
      : undefined;

    for (let round = 0; round < SEARCH_ROUNDS; round++) {
      if (ofInputs) {
        await inputs.runRound(async (clips) => {
          const losses = await judge.judge(
            clips.map((activations) => ({ activations, weights: weights?.best })),
          );
          return losses.map((parts) => [parts.reduce((a, b) => a + b)]);
        });
      }
      await weights?.runRound((clips) =>
        judge.judge(clips.map((clip) => ({ activations: inputs.best, weights: clip }))),
      );
    }
    return {
      activations: inputs.best.grid,
      weights: weights?.best.grid,
      smoothing: ofInputs ? judge.transformFor(inputs.best).smoothing : undefined,
      inputScale:
        settings.activations.rule === 'output-error' ? await judge.roundSample(inputs.best) : undefined,
      shrinks:
        settings.scales.rule === 'output-error' && settings.weights.groupSize === 'row'
          ? weights?.best.ratios
          : undefined,
    };
  });
}
