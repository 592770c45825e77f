// A plan as the addon reads it. lib/core/plan.h says what each operation computes.
import type { KernelFormat } from '../common/native-constants.js';
import type { Handle, MatrixView } from './handles.js';

export { INTEGER_FORMATS, LONGEST_SPAN, PAGE_TOKENS, STRIP_ROWS } from '../common/native-constants.js';

export interface WeightLayout {
  format: KernelFormat;
  rows: number;
  columns: number;
  bits?: number;
  groupSize?: number;
  shifted?: boolean;
  mantissaBits?: number;
  dimensions?: number;
  bookRows?: number;
  bookColumns?: number;
  /** Of blocks. It stands for the bits, the group size and the four fields below. */
  ggmlType?: string;
  scaleType?: 'F32' | 'F16' | 'BF16';
  hasCounts?: boolean;
  hasOffsets?: boolean;
  hasZeros?: boolean;
}

export interface Weights extends WeightLayout {
  handle: Handle;
  offset: number;
}

export interface Transform {
  scales: MatrixView;
  hadamard: boolean;
  secondSigns?: MatrixView;
  order?: number;
  paley?: { prime: number; matrix?: MatrixView; tables?: MatrixView };
}

export interface SlotRange {
  slot: number;
  offset: number;
  width: number;
}

export type ActivationFunction = 'gelu' | 'gelu-tanh' | 'relu' | 'silu' | 'tanh' | 'sigmoid';

/** gpt-oss's gate, which takes the place of a gated function. */
export interface ClampedGate {
  limit: number;
  slope: number;
}

/** Which row a lookup takes. */
export type EmbedIndex = 'token' | 'position' | 'type';

export interface Projection {
  weights: Weights;
  bias?: MatrixView;
  accumulate: boolean;
  output: SlotRange;
}

/** The whole numbers up to `largest` that need at most mantissaBits + 1 bits, and their negatives. */
export interface ScalarGrid {
  mantissaBits: number;
  largest: number;
}

/** Rounds to scale * grid. Without a scale, each token gets its own, which reaches `clip` of its largest magnitude. */
export interface Quantizer {
  grid: ScalarGrid;
  scale?: number;
  clip?: number;
  /** Gives each group of a token a whole multiple of its scale. */
  groupSize?: number;
  /** Gives each span of block weights a scale of its own. */
  perSpan?: boolean;
}

/** How the cache holds keys, or values: as floats of 32 or 16 bits, or packed in 8, 4 or 3. */
export interface CacheStore {
  bits: number;
  clip?: number;
}

export type AttentionQuantizers = Partial<Record<'queries' | 'keys' | 'probabilities' | 'values', Quantizer>>;

/** How a row is cut into pyramids. The last group may be short. */
export interface PyramidGroups {
  groupSize: number;
  pulses: number;
  lastPulses: number;
}

/** How a linear layer prepares its input. */
export interface InputPreparation {
  transform?: Transform;
  pyramids?: PyramidGroups;
  quantizer?: Quantizer;
  integerInput: boolean;
  /** The input's column for each of the weights', as floats. */
  channels?: MatrixView;
}

/** What attention's gradient needs too. */
export interface AttentionShape {
  headSize: number;
  scale: number;
  window?: number;
  bidirectional?: boolean;
  frequencies?: MatrixView;
  rotaryScale?: number;
  longFrequencies?: MatrixView;
  shortContext?: number;
  distanceBias?: MatrixView;
  sinks?: MatrixView;
}

/** The same for the delta rule. */
export interface DeltaShape {
  keySize: number;
  valueSize: number;
  logRates: MatrixView;
  stepBiases: MatrixView;
}

export type DeltaOperand = 'queries' | 'keys' | 'values' | 'steps' | 'strengths';

/** lib/core/kv_layout.h describes it. */
export interface PageLayout {
  pageBytes: number;
  statePages: number;
  windows: readonly number[];
}

/** lib/core/patches.h describes these two. */
export interface Patches {
  side: number;
  size: number;
  stride: number;
  padding: number;
}

export type Pooling = 'none' | 'largest' | 'mean';

export type Operation =
  | {
      kind: 'embed';
      table: Weights;
      inverse?: Transform;
      index: EmbedIndex;
      padToken?: number;
      accumulate: boolean;
      output: SlotRange;
    }
  | {
      kind: 'norm';
      input: SlotRange;
      output: SlotRange;
      size: number;
      weight?: MatrixView;
      bias?: MatrixView;
      epsilon: number;
      centered: boolean;
    }
  | ({ kind: 'linear'; input: SlotRange; projections: Projection[]; patches?: Patches } & InputPreparation)
  | { kind: 'lookup'; input: SlotRange; transform?: Transform; planes: Handle; output: SlotRange }
  | {
      kind: 'rotate';
      input: SlotRange;
      output: SlotRange;
      transform: Transform;
      reverse?: boolean;
      centered?: boolean;
    }
  | {
      kind: 'activate';
      function: ActivationFunction;
      input: SlotRange;
      factor?: SlotRange;
      clamped?: ClampedGate;
      output: SlotRange;
    }
  | { kind: 'copy'; input: SlotRange; output: SlotRange; accumulate: boolean; factor?: number }
  | (AttentionShape & {
      kind: 'attention';
      queries: SlotRange;
      keys: SlotRange;
      values: SlotRange;
      output: SlotRange;
      keptOnly?: boolean;
      quantizers?: AttentionQuantizers;
      rotation?: Transform;
      keyFormat?: CacheStore;
      valueFormat?: CacheStore;
      /** Which of the plan's attentions caches its keys and values. By default it does so itself. */
      owner?: number;
    })
  | { kind: 'convolve'; input: SlotRange; output: SlotRange; taps: MatrixView }
  | ({ kind: 'delta' } & DeltaShape & Record<DeltaOperand | 'output', SlotRange>)
  | {
      kind: 'route';
      input: SlotRange;
      output: SlotRange;
      chosen: number;
      normalized: boolean;
      scales?: MatrixView;
    }
  | { kind: 'experts'; input: SlotRange; weights: SlotRange; output: SlotRange; experts: PlanDescription[] }
  | { kind: 'pixels'; output: SlotRange }
  | { kind: 'patches'; input: SlotRange; output: SlotRange; patches: Patches; pooling: Pooling }
  | { kind: 'select'; values: SlotRange[] };

export interface PlanDescription {
  slotWidths: Int32Array;
  /** The rows that each slot has for a token. By default 1. */
  slotPlaces?: Int32Array;
  ports: number;
  operations: Operation[];
}
