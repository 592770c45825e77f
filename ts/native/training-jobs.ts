// The jobs of lib/addon/jobs/gradient.cc and training.cc. cpu/gradients.h and cpu/kernels.h describe them.
import type { Bytes, Matrix } from './memory.js';
import type {
  ActivationFunction,
  AttentionShape,
  ClampedGate,
  DeltaOperand,
  DeltaShape,
  Patches,
  Pooling,
  ScalarGrid,
} from './operations.js';

/** value = scale * (level - zero). The levels are `floats`, or else the odd numbers. */
export interface RowGrids {
  bits: number;
  floats?: ScalarGrid;
  /** Scales, and under them zeros: a column for each row of the values, or one for them all. */
  placements: Matrix;
}

export type RowMeasure = 'range' | 'moments' | 'levels';

/** `gradient` is the output's. */
interface OfInput {
  input: Matrix;
  gradient: Matrix;
  inputGradient: Matrix;
}

type AttentionOperand = 'queries' | 'keys' | 'values' | 'gradient' | `${'query' | 'key' | 'value'}Gradient`;

type DeltaResult = `${'query' | 'key' | 'value' | 'step' | 'strength' | 'rate'}Gradient`;

type AdamFactor = 'gradientScale' | 'meanShare' | 'squareShare' | 'squareScale' | 'epsilon' | 'kept' | 'rate';

export interface TrainingJobs {
  normGradient: OfInput & {
    size: number;
    epsilon: number;
    centered: boolean;
    weight?: Matrix;
    weightGradient?: Matrix;
  };
  activationGradient: OfInput & {
    function: ActivationFunction;
    factor?: Matrix;
    factorGradient?: Matrix;
    clamped?: ClampedGate;
  };
  attentionGradient: Record<AttentionOperand, Matrix> &
    AttentionShape & { lengths: Int32Array; sinkGradient?: Matrix };
  deltaGradient: Record<DeltaOperand | DeltaResult | 'gradient', Matrix> &
    DeltaShape & { lengths: Int32Array };
  patchesGradient: OfInput & { patches: Patches; pooling: Pooling };
  addColumnSums: { values: Matrix; sums: Matrix };
  addToRows: { values: Matrix; rows: Int32Array; table: Matrix };
  /** Returns the summed loss. */
  lossGradient: { logits: Matrix; reference?: Matrix; targets: Int32Array; scale: number };

  sumOfSquares: { values: Matrix };
  /** Also clears the gradient. */
  adamStep: Record<'values' | 'gradient' | 'means' | 'squares', Matrix> & Record<AdamFactor, number>;
  /** Returns four numbers for each row. */
  measureRows: { values: Matrix; measure: RowMeasure; grids: RowGrids };
  roundToRowGrids: { values: Matrix; grids: RowGrids; rounded: Matrix; codes: Bytes };
}
