import { bitSplit } from './bit-split.js';
import { blockFormat, type BlockType } from './gguf-types.js';
import { codebook } from './codebook.js';
import { dualGrained } from './dual-grained.js';
import { dualPrecision } from './dual-precision.js';
import type { Format } from './format.js';
import { integer } from './integer.js';
import { levels, minifloatLevels } from './levels.js';
import { pyramid } from './pyramid.js';

export type FormatName =
  | 'dual-grained'
  | 'integer'
  | 'dual-precision'
  | 'minifloat'
  | 'levels'
  | 'codebook'
  | 'pyramid'
  | 'bit-split'
  | BlockType;

export const FORMATS: Readonly<Record<FormatName, Format>> = {
  'dual-grained': dualGrained,
  integer,
  'dual-precision': dualPrecision,
  minifloat: minifloatLevels,
  levels,
  codebook,
  pyramid,
  'bit-split': bitSplit,
  q4_0: blockFormat('q4_0'),
  q8_0: blockFormat('q8_0'),
  q4_k: blockFormat('q4_k'),
  q6_k: blockFormat('q6_k'),
};

export const FORMAT_NAMES = Object.keys(FORMATS) as FormatName[];
