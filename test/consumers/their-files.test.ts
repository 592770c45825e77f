// The other way round: files that llama.cpp's and llmcompressor's own programs wrote, loaded by lowbit.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { condaEnv, hasMicromamba } from '../../scripts/conda-env.js';
import { pythonEnv } from '../../scripts/python-env.js';
import { inspect, loadModel } from '../../ts/index.js';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { load, newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { largestGap, relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

/** Of the logits' norm: lowbit rounds each packed layer's input to 8 bits, and the other side does not. */
const BOUND = 0.04;
const WIDE = { hidden_size: 256, intermediate_size: 512, num_hidden_layers: 2 };

const logitsOf = async (model: string) =>
  (await load(model, { threads: 1, kvCache: 'float32' })).logits(TINY_PROMPT);

describe('llama.cpp', () => {
  const run = (program: string, ...args: string[]) =>
    String(
      execFileSync(join(condaEnv('llama.cpp', 'llama.cpp=9222=cpu*'), `bin/llama-${program}`), args, {
        stdio: 'pipe',
      }),
    );

  function quantized(file: string, type: string, ...options: string[]) {
    const output = `${newOutput()}.gguf`;
    run('quantize', ...options, file, output, type, '1');
    return output;
  }

  beforeEach(({ skip }) => skip(!hasMicromamba(), 'micromamba is not installed'));

  it.each([
    ...['Q4_0', 'Q4_1', 'Q5_0', 'Q5_1', 'Q8_0', 'Q2_K', 'Q6_K', 'IQ4_NL', 'IQ4_XS'].map((type) => [
      type,
      type,
    ]),
    ...['Q3_K', 'Q4_K', 'Q5_K'].map((type) => [`${type}_M`, type]),
    ['MXFP4_MOE', 'MXFP4'],
  ])('a file of %s gives the logits of the floats that it expands to', async (mix, type) => {
    // With every expert chosen, no rounding can change a token's route.
    const source =
      type === 'MXFP4'
        ? writeLayout(tempFolder(), 'qwen3.5-square-fused', { 'config.json': { num_experts_per_tok: 4 } })
        : tinyModel('llama', WIDE);
    const file = quantized((await exported(source, 'gguf')).output, mix);
    expect((await inspect(file)).layers.map(({ format }) => format)).toContain(type);
    expect(
      relativeError(await logitsOf(file), await logitsOf(quantized(file, 'F32', '--allow-requantize'))),
    ).toBeLessThan(BOUND);
  });

  it('reads its shards, and names a type that lowbit lacks', async () => {
    const floats = (await exported(tinyModel('llama', WIDE), 'gguf')).output;
    const [file, folder] = [quantized(floats, 'Q4_K_M'), tempFolder()];
    run('gguf-split', '--split-max-tensors', '8', '--no-tensor-first-split', file, join(folder, 'tiny'));
    expect(largestGap(await logitsOf(folder), await logitsOf(file))).toBe(0);
    await expectFailure(loadModel(quantized(floats, 'IQ3_S')), 'UNSUPPORTED_MODEL', 'IQ3_S');
  });

  it("gives llama.cpp's ids with a real vocabulary", async () => {
    const { output } = await exported('HuggingFaceTB/SmolLM2-135M-Instruct', 'gguf');
    const ids = JSON.parse(
      run('tokenize', '-m', output, '-f', SAMPLE_TEXT, '--ids', '--no-escape', '--log-disable'),
    );
    expect(
      await (await load(output, { imageCache: false })).encode(readFileSync(SAMPLE_TEXT, 'utf8')),
    ).toEqual(ids);
  });
});

describe('llmcompressor', () => {
  const CASES = [
    ['W4A16', 'static'],
    ['W4A16_ASYM', 'weight'],
    ['W8A16', null],
    ['W8A8', null],
  ];
  const outputs = new Map(CASES.map(([scheme]) => [scheme, newOutput()]));

  beforeAll(() => {
    const source = tinyModel('llama', WIDE);
    const jobs = CASES.map(([scheme, order]) => [source, outputs.get(scheme), scheme, order]);
    const python = join(pythonEnv('gptq-peer', '--no-compile', 'llmcompressor==0.15.0'), 'python');
    execFileSync(python, [join(import.meta.dirname, 'compress.py')], {
      input: JSON.stringify([jobs, TINY_PROMPT]),
      stdio: 'pipe',
    });
  });

  it.each(CASES)("%s, in the order %s, gives transformers' logits", async (scheme) => {
    const output = outputs.get(scheme)!;
    const expected = new Float32Array(Uint8Array.from(readFileSync(`${output}.seen`)).buffer);
    expect((await inspect(output)).warnings).toEqual([]);
    // Under W8A8 the other side rounds its inputs too, on a grid of its own.
    expect(relativeError(await logitsOf(output), expected)).toBeLessThan(
      BOUND * (scheme === 'W8A8' ? Math.SQRT2 : 1),
    );
  });
});
