// The jobs of lib/addon/jobs, by name, with their arguments.
import type { Handle } from './handles.js';
import type { Bytes, Matrix } from './memory.js';
import type { PyramidGroups, Quantizer, ScalarGrid, Transform, Weights } from './operations.js';
import type { TrainingJobs } from './training-jobs.js';

export type FloatType = 'F32' | 'F16' | 'BF16';

/** What the grids of a layer share. lib/core/grid.h describes it. */
export interface GridForm {
  kind: 'uniform' | 'dual-precision' | 'minifloat' | 'table' | 'block';
  bits: number;
  floatScales?: boolean;
  ceiling?: number;
  floats?: ScalarGrid;
  table?: Matrix;
}

/** weight = scale * (level - zero), with a row for each group and a column for each output channel. */
export interface Grid extends GridForm {
  scales: Matrix;
  zeros: Matrix;
  /** For dual-grained weights, whose scales are whole multiples of it. */
  rowScales?: Matrix;
  /** For GGUF's blocks: a scale, and scale * zero, are up to `mostUnits` of these. */
  scaleUnits?: Matrix;
  offsetUnits?: Matrix;
  mostUnits?: number;
}

export interface GridCandidate {
  /** The part of a group's range that the grid covers. */
  shrink: number;
  zeroShift: number;
}

export type FitRule = 'min-max' | 'grid-search' | 'analytic' | 'iterative' | 'optimal';

export type ZeroRule = 'fixed' | 'whole' | 'free';

export const SEEDINGS = ['mahalanobis', 'k-means++'] as const;
export type Seeding = (typeof SEEDINGS)[number];

/** lib/core/codebook.h describes these two. */
export interface Codebooks {
  inputs: number;
  dimensions: number;
  entries: number;
  bookRows: number;
  groupSize: number;
  scales: Matrix;
  codes: Matrix;
}

interface CodebookSpan {
  codebooks: Codebooks;
  centroids: Matrix;
  targets: Matrix;
  channels: Int32Array;
  factor?: Matrix;
}

interface CodebookMap {
  codebooks: Codebooks;
  centroids: Matrix;
  bookColumns: number;
  values: Matrix;
}

interface PyramidCodes {
  rows: number;
  columns: number;
  pyramids: PyramidGroups & { codeBits: number; lastCodeBits: number };
  codes: Bytes;
}

export interface Minifloat {
  exponentBits: number;
  mantissaBits: number;
  specials: 'none' | 'nan' | 'ieee';
}

export interface Segment {
  rows: number;
  firstPosition: number;
  /** Of the whole sequence, if it goes on after these rows. */
  length?: number;
  pages?: Int32Array;
}

export interface Sampler {
  temperature: number;
  topK: number;
  topP: number;
  minP: number;
  random: number;
  /** The penalties apply only when this is given. */
  history?: Int32Array;
  promptLength?: number;
  repetitionPenalty?: number;
  presencePenalty?: number;
  frequencyPenalty?: number;
  biasedTokens?: Int32Array;
  biases?: Float32Array;
  /** Bit `token % 32` of word `token / 32` allows a token. */
  mask?: Int32Array;
  /** Asks for log-probabilities: the chosen token's, and those of so many of the likeliest. */
  alternatives?: number;
}

/** cpu/block_packing.h describes it. */
export interface BitField {
  bytes: Bytes;
  bits: number;
  linesAreColumns?: boolean;
  lineBytes: number;
  wordBytes?: number;
  interleaved?: boolean;
  addend?: number;
  columnsEach?: number;
}

export type BlockFields = Record<'codes' | 'scales', BitField> &
  Partial<Record<'units' | 'counts' | 'offsetCounts' | 'zeros', BitField>>;

/** What stays on the CPU of a model that a device runs. */
export interface Placement {
  cpuExperts?: boolean;
  cpuLayers?: number;
}

export interface Jobs extends TrainingJobs {
  decode: { dtype: FloatType; input: Bytes; output: Matrix };
  /** Returns the number of rows that are not finite. */
  countFaults: { matrix: Matrix };
  /** output = a x + b y */
  combine: { a: number; x: Matrix; b?: number; y?: Matrix; output: Matrix };
  multiplyElements: { values: Matrix; factors: Matrix };
  clear: { values: Matrix };
  /** output[i][j] = input[rows[i]][columns[j]] */
  gather: { input: Matrix; rows: Int32Array; columns?: Int32Array; output: Matrix };
  transpose: { input: Matrix; output: Matrix };
  mirrorLower: { matrix: Matrix };
  /** output (+)= scale * left * right */
  multiply: {
    left: Matrix;
    right: Matrix;
    output: Matrix;
    transposeLeft?: boolean;
    accumulate?: boolean;
    lowerOnly?: boolean;
    scale?: number;
    /** Lets the operands be rounded to about the precision of FP16, where that is faster. */
    coarse?: boolean;
  };
  /** block = L' L in place. Returns 1, or 0 if the block is not positive definite. */
  factorBlock: { block: Matrix };
  solveTriangular: { lower: Matrix; values: Matrix; transposed?: boolean };
  /** Raises `largest` to each column's largest magnitude. */
  columnMagnitudes: { input: Matrix; largest: Matrix };
  columnDots: { x: Matrix; y: Matrix; dots: Matrix };
  transformRows: { values: Matrix; transform: Transform; reverse?: boolean };

  /** Fills the grid with each group's best candidate. `weights` has a row for each input channel. */
  searchGrid: {
    weights: Matrix;
    grid: Grid;
    groupSize: number;
    symmetric: boolean;
    candidates: readonly GridCandidate[];
    metric: 'weight-error' | 'hessian' | 'feedback';
    curvature?: Matrix;
  };
  /** As cpu/scale_rules.h describes. */
  fitGrids: {
    values: Matrix;
    counts?: Matrix;
    groupSize: number;
    rule: FitRule;
    levels: Matrix;
    zeroRule: ZeroRule;
    zero: number;
    gaussianScale: number;
    scales: Matrix;
    zeros: Matrix;
  };
  countValues: { values: Matrix; counts: Matrix; groupSize?: number; scales?: Matrix; zeros?: Matrix };
  /** Sets the grid's scales to the nearest ones to `scales` that its format can store. */
  snapScales: { scales: Matrix; grid: Grid };
  roundToGrid: {
    weights: Matrix;
    grid: Grid;
    groups: Int32Array;
    factor?: Matrix;
    codes?: Matrix;
    rounded?: Matrix;
  };
  /** `codes` has a row for each output channel. */
  storeWeights: { codes: Matrix; grid: Grid; stored: Record<string, Bytes> };
  /** With `floats` of 16 bits, it returns 1 if one is not finite. */
  loadWeights: {
    floats?: Bytes;
    weights: Weights;
    stored?: Record<string, Bytes>;
    values?: Matrix;
    overflow?: number;
    largestCode?: number;
  };
  loadGgmlBlocks: { weights: Weights; blocks: Bytes };
  loadBlockFields: BlockFields & { weights: Weights; rowScales?: Matrix; channels?: Int32Array };
  /** Returns two halves of 32 bits. */
  checksum: { bytes: Bytes };
  /** Returns what lib/core/pool_trace.h describes. */
  takeTrace: object;

  /** Writes each row of whole numbers as a row of bits. */
  packRows: { values: Matrix; bits: number; bytes: Bytes };
  /** The reverse, with each number looked up in `table`. */
  unpackRows: { bytes: Bytes; bits: number; table: Matrix; values: Matrix };
  /** As listLookups in cpu/high_planes.h. */
  loadHighPlanes: {
    planes: Handle;
    scales: Matrix;
    columns: number;
    bits: number;
    channels: Int32Array;
    digits: Bytes;
  };

  /** cpu/codebooks.h describes these four. */
  fitCodebooks: CodebookSpan & { seeding: Seeding; iterations: number; seed: number };
  roundToCodebooks: CodebookSpan & { rounded: Matrix };
  expandCodebooks: CodebookMap;
  sumByCode: CodebookMap & { channelFactors?: Matrix };

  /** cpu/pyramids.h describes these three. */
  roundToPyramids: {
    targets: Matrix;
    factor?: Matrix;
    count: number;
    cap: number;
    pulses: Matrix;
    gains: Matrix;
    levels?: Matrix;
    norms?: Matrix;
    rounded: Matrix;
  };
  encodePyramids: PyramidCodes & { pulses: Matrix };
  decodePyramids: PyramidCodes & {
    planes: readonly { bits: number; codes: Bytes }[];
    amplitudes?: Matrix;
    scales?: Bytes;
  };

  /** lib/core/trellis.h describes it. */
  roundToTrellis: {
    bits: number;
    levels: Bytes;
    targets: Matrix;
    ahead?: Matrix;
    factor?: Matrix;
    scales: Matrix;
    states: Matrix;
    starts?: Matrix;
    codes: Matrix;
    rounded: Matrix;
  };

  /** Returns 1 if any value is NaN. */
  encodeMinifloats: { format: Minifloat; saturate: boolean; values: Matrix; codes: Bytes };
  decodeMinifloats: { format: Minifloat; codes: Bytes; values: Matrix };
  roundRows: { values: Matrix; quantizer: Quantizer };

  /** Copies the plan's parameters to the engine's GPU, if it has one. */
  uploadPlan: Placement & { plan: Handle };
  runPlan: Placement & {
    plan: Handle;
    rows: number;
    ports: readonly Matrix[];
    tokens?: Int32Array;
    types?: Int32Array;
    pixels?: Float32Array;
    segments?: readonly Segment[];
    keptRows?: Int32Array;
    cache?: Bytes;
    /** As in `multiply`, for float weights. A row's result then depends on how many share the pass. */
    coarse?: boolean;
  };
  /**
   * Returns a token for each row, or -1 where the logits are not finite. Then, for each row with `alternatives`: its
   * token's log-probability, and the id and log-probability of each alternative.
   */
  sample: { logits: Matrix; samplers: readonly Sampler[] };
  /** Returns the sums of negative log-likelihood, KL divergence and top-1 agreement. */
  score: { logits: Matrix; reference?: Matrix; targets: Int32Array };
  copyPage: Placement & { from: Bytes; to: Bytes };
  /** Gives memory back to the system, and leaves its contents unspecified. */
  discard: { bytes: Bytes };

  /** A device answers other jobs once it has queued them. This one waits for them all. */
  finish: object;
  readMemory: { bytes: Bytes; streams: number; prefetchBytes: number };
  /** Returns the number of operations done. */
  spin: { integers: boolean; tasks: number };
}
