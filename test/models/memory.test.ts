import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { gaussian } from '../support/numbers.js';

// maxRSS would include the memory of the process that this one was forked from.
const PROGRAM = `
import { readFileSync } from 'node:fs';
const { quantize } = await import(process.argv[1]);
await quantize(JSON.parse(process.argv[2]));
console.log(parseInt(readFileSync('/proc/self/status', 'utf8').split('VmHWM:')[1]) * 1024);
`;

function llamaOf(depth: number) {
  return tinyModel('llama', { hidden_size: 512, intermediate_size: 1408, num_hidden_layers: depth });
}

/** One decoder layer, with copies of its MLP for experts. */
function mixtureOf(experts: number) {
  const config = { model_type: 'mixtral', architectures: null, num_local_experts: experts };
  const edit = (tensors) => {
    const home = 'model.layers.0.block_sparse_moe';
    tensors.set(`${home}.gate.weight`, gaussian(experts, 1024));
    for (const [part, name] of Object.entries({ gate: 'w1', down: 'w2', up: 'w3' })) {
      const dense = `model.layers.0.mlp.${part}_proj.weight`;
      for (let expert = 0; expert < experts; expert++)
        tensors.set(`${home}.experts.${expert}.${name}.weight`, tensors.get(dense));
      tensors.delete(dense);
    }
  };
  return tinyModel(
    'llama',
    { hidden_size: 1024, intermediate_size: 128, num_hidden_layers: 1, ...config },
    { edit },
  );
}

function peakBytes(model: string) {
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
  expect(peakBytes(llamaOf(32)) - peakBytes(llamaOf(2))).toBeLessThan(50e6);
});

it('quantizes sixteen times as many experts in about the same memory', ({ skip }) => {
  skip(process.platform !== 'linux', 'peak memory is read from /proc');
  // The 60 extra experts are 94 MB of floats and 256 MB of Hessians, and 12 MB once they are packed.
  expect(peakBytes(mixtureOf(64)) - peakBytes(mixtureOf(4))).toBeLessThan(50e6);
});
