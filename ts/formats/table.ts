import { bitSplit } from './bit-split/entry.js';
import { codebook } from './codebook/entry.js';
import type { Format } from './format.js';
import { ggufFormat } from './gguf/entry.js';
import { pyramid } from './pyramid/entry.js';
import { dualGrained } from './scalar/dual-grained.js';
import { dualPrecision } from './scalar/dual-precision.js';
import { integer } from './scalar/integer.js';
import { levels } from './scalar/levels.js';
import { minifloatLevels } from './scalar/minifloat.js';
import { trellis } from './trellis/entry.js';

const ENTRIES = {
  'dual-grained': dualGrained,
  integer,
  'dual-precision': dualPrecision,
  minifloat: minifloatLevels,
  levels,
  codebook,
  pyramid,
  trellis,
  'bit-split': bitSplit,
  q4_0: ggufFormat('q4_0'),
  q8_0: ggufFormat('q8_0'),
  q4_k: ggufFormat('q4_k'),
  q6_k: ggufFormat('q6_k'),
};

export type FormatName = keyof typeof ENTRIES;

export const FORMATS: Readonly<Record<FormatName, Format<FormatName>>> = ENTRIES;

export const FORMAT_NAMES = Object.keys(FORMATS) as FormatName[];

/** Nothing for floats. */
export function formatNamed(name: FormatName | 'float'): Format<FormatName> | undefined {
  return name === 'float' ? undefined : FORMATS[name];
}

/** The format that a layer with so many inputs gets. */
export function formatFor(asked: FormatName, inputs: number): FormatName {
  const { fallback } = FORMATS[asked];
  return fallback && inputs % fallback.inputs !== 0 ? fallback.format : asked;
}
