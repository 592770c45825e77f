import {
  LARGEST_HEAD,
  LARGEST_PICTURE,
  LONGEST_ROW,
  MOST_EXPERTS,
  MOST_POOL_THREADS,
  MOST_TAPS,
} from './native-constants.js';

/** Sizes past these are refused before anything is allocated. docs/inputs.md lists them. */
export const LIMITS = {
  /** The longest row whose INT8 products fit 32 bits. */
  inputs: LONGEST_ROW,
  outputs: 4_194_304,
  depth: 1024,
  /** In one decoder layer, and in a whole model. */
  experts: MOST_EXPERTS,
  allExperts: 32_768,
  taps: MOST_TAPS,
  /** Of a classifier. */
  labels: 65_536,
  /** That one command embeds or ranks. */
  listedTexts: 100_000,
  /** Of the vectors that it prints. */
  printedValues: 2 ** 24,
  /** Along one side of what a model reads. */
  pictureSide: LARGEST_PICTURE,
  /** Of an image's file, and of its pixels before they are resized. */
  imageBytes: 2 ** 28,
  imagePixels: 2 ** 28,
  /** That calibration or training holds in memory. */
  heldPictures: 4096,
  headSize: LARGEST_HEAD,
  context: 2 ** 24,
  /** Values in one array that crosses the library's interface. */
  tensorValues: 2 ** 30,
  calibrationTokens: 2 ** 24,
  trainingSteps: 1_000_000,
  /** In one training pass. */
  batchTokens: 2 ** 20,
  /** No token of a real vocabulary is longer, so text past this much for each position need not be tokenized. */
  charactersPerToken: 256,
  threads: MOST_POOL_THREADS,
  comparedRecipes: 64,
} as const;
