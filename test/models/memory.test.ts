import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';

// maxRSS would include the memory of the process that this one was forked from.
const PROGRAM = `
import { readFileSync } from 'node:fs';
const { quantize } = await import(process.argv[1]);
await quantize(JSON.parse(process.argv[2]));
console.log(parseInt(readFileSync('/proc/self/status', 'utf8').split('VmHWM:')[1]) * 1024);
`;

function peakBytes(depth: number) {
  const model = tinyModel('llama', { hidden_size: 512, intermediate_size: 1408, num_hidden_layers: depth });
  const options = JSON.stringify({
    model,
    output: newOutput(),
    calibration: SAMPLE_TEXT,
    samples: 2,
    seqLen: 128,
  });
  const library = join(import.meta.dirname, '../../dist/index.js');
  return Number(
    execFileSync(process.execPath, ['--input-type=module', '-e', PROGRAM, library, options], {
      encoding: 'utf8',
    }),
  );
}

it('quantizes sixteen times as many decoder layers in about the same memory', ({ skip }) => {
  skip(process.platform !== 'linux', 'peak memory is read from /proc');
  // The 30 extra layers are 354 MB of floats.
  expect(peakBytes(32) - peakBytes(2)).toBeLessThan(50e6);
});
