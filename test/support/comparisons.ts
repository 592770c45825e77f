import { join } from 'node:path';
import { compare } from '../../ts/index.js';
import { SAMPLE_TEXT } from './models.js';
import { tempFolder } from './temp.js';

export const CALIBRATION = { calibration: SAMPLE_TEXT, samples: 4, seqLen: 64, threads: 1 };

export function compareTiny(model: string, recipes, options = {}) {
  const output = join(tempFolder(), 'report.html');
  return compare({ model, recipes, text: SAMPLE_TEXT, output, windows: 2, ...CALIBRATION, ...options });
}
