import { bitSplit } from './bit-split.js';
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
  | 'bit-split';

export const FORMATS: Readonly<Record<FormatName, Format>> = {
  'dual-grained': dualGrained,
  integer,
  'dual-precision': dualPrecision,
  minifloat: minifloatLevels,
  levels,
  codebook,
  pyramid,
  'bit-split': bitSplit,
};

export const FORMAT_NAMES = Object.keys(FORMATS) as FormatName[];
