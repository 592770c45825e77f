import { dualGrained } from './dual-grained.js';
import type { Format } from './format.js';
import { integer } from './integer.js';

export type FormatName = 'dual-grained' | 'integer';

export const FORMATS: Readonly<Record<FormatName, Format>> = { 'dual-grained': dualGrained, integer };

export const FORMAT_NAMES = Object.keys(FORMATS) as FormatName[];
