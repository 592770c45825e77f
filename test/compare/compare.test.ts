import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, inspect, quantizeTensor } from '../../ts/index.js';
import { CALIBRATION, compareTiny } from '../support/comparisons.js';
import { expectFailure } from '../support/failure.js';
import { FLOAT_RECIPE, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { expectWithin, rangeNoise } from '../support/noise.js';
import { plainProduct, relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

let tensors;
const model = tinyModel('llama', {}, { edit: (all) => (tensors = all) });

describe('compare', () => {
  it('gives what quantize and evaluate give, and leaves nothing but the report', async () => {
    const { rows, reference, output } = await compareTiny(model, ['rtn', '5bpw', { weights: { bits: 3 } }]);
    expect(rows.map(({ recipe }) => recipe)).toEqual(['rtn', '5bpw', 'recipe 3']);
    for (const [index, options] of [{ recipe: 'rtn' }, { size: '5bpw' }, { bits: 3 }].entries()) {
      const made = await quantizeTiny(model, { ...CALIBRATION, ...options });
      const quality = await evaluate({ model: made.output, reference: model, text: SAMPLE_TEXT, windows: 2 });
      const { klDivergence, perplexity, referencePerplexity } = quality;
      expect(rows[index]).toMatchObject({ bytes: made.bytes, klDivergence, perplexity });
      expect(reference.perplexity).toBe(referencePerplexity);
    }
    expect(reference.bytes).toBe((await inspect(model)).bytes);
    for (const { tokensPerSecond, promptTokensPerSecond } of [reference, ...rows])
      expect([tokensPerSecond, promptTokensPerSecond].every((rate) => rate > 0 && rate < Infinity)).toBe(
        true,
      );
    expect(readdirSync(dirname(output))).toEqual(['report.html']);
  });

  it("gives each layer's error on the float model's inputs", async () => {
    const [{ layers }, floats] = (await compareTiny(model, ['rtn', FLOAT_RECIPE])).rows;
    const table = tensors.get('model.embed_tokens.weight');
    const gains = tensors.get('model.layers.0.input_layernorm.weight').data;
    const inputs = [...readFileSync(SAMPLE_TEXT).subarray(1, 256)].flatMap((token) => {
      const row = [...table.data.subarray(64 * token, 64 * token + 64)];
      return row.map((value, at) => (gains[at] * value) / Math.sqrt(Math.hypot(...row) ** 2 / 64 + 1e-5));
    });
    const x = { data: inputs, shape: [255, 64] };
    const name = 'model.layers.0.self_attn.k_proj';
    const weights = tensors.get(`${name}.weight`);
    const expected = relativeError(
      plainProduct(x, (await quantizeTensor(weights, 'rtn')).dequantize()),
      plainProduct(x, weights),
    );
    expect(layers.find((layer) => layer.name === name).error).toBeCloseTo(expected, 5);
    // Nearest rounding ignores the inputs, so an output has the noise of its weights.
    const bitsOf = (layer: string) => (layer === 'lm_head' ? 8 : layer.includes('embed') ? 5 : 4);
    expect(layers).toHaveLength(16);
    for (const layer of layers)
      expectWithin(layer.error, Math.sqrt(rangeNoise(bitsOf(layer.name), 64)), [0.7, 1.3]);
    expect(floats.layers.map(({ error }) => error)).toEqual(Array(16).fill(0));
  });

  it('judges rotated layers against rotated floats, and a tied head once', async () => {
    const recipe = { weights: { bits: 8 }, rotation: { stream: true, heads: true, expansion: 8 } };
    const [{ layers }] = (await compareTiny(tinyModel('gpt2'), [recipe])).rows;
    expect(layers.filter(({ error }) => error > 0 && error < 0.06)).toHaveLength(10);
  });

  it('judges an encoder by its vectors', async () => {
    const { rows, output } = await compareTiny(writeTinyEncoder(tempFolder(), {}), ['default']);
    expect(rows[0]).toMatchObject({
      perplexity: null,
      promptTokensPerSecond: null,
      cosineSimilarity: expect.closeTo(1, 1),
    });
    expect(rows[0].layers.every(({ error }) => error > 0)).toBe(true);
    expect(readFileSync(output, 'utf8')).toContain('cosine similarity');
  });

  it('samples text and measures sensitivities once for all its sizes', async () => {
    const ended = [];
    const onProgress = ({ stage, done, total }) => done === total && ended.push(stage);
    const { rows } = await compareTiny(model, ['4bpw', '5bpw'], { calibration: undefined, onProgress });
    const times = (name: string) => ended.filter((stage) => stage === name).length;
    expect(['sample', 'measure', 'evaluate'].map(times)).toEqual([1, 1, 2]);
    const { output } = await quantizeTiny(model, { ...CALIBRATION, calibration: undefined, size: '5bpw' });
    const alone = await evaluate({ model: output, reference: model, text: SAMPLE_TEXT, windows: 2 });
    expect(rows[1].klDivergence).toBe(alone.klDivergence);
  });

  it('skips the recipes that a stopped run had done', async () => {
    const output = join(tempFolder(), 'report.html');
    const controller = new AbortController();
    let begun = 0;
    const onProgress = ({ memoryBytes }) =>
      memoryBytes && ++begun === 2 && controller.abort(new Error('enough'));
    await expect(
      compareTiny(model, ['rtn', 'gptq'], { output, onProgress, signal: controller.signal }),
    ).rejects.toThrow('enough');
    expect(existsSync(output)).toBe(false);
    const { rows } = await compareTiny(model, ['dgq', 'rtn'], { output, onProgress });
    expect([begun, rows.length, readdirSync(dirname(output))]).toEqual([3, 2, ['report.html']]);
  });

  it.each([
    [[], {}, 'INVALID_ARGUMENT', 'a list of presets'],
    ['rtn', {}, 'INVALID_ARGUMENT', 'a list of presets'],
    [['rtn', ''], {}, 'INVALID_ARGUMENT', 'each recipe'],
    [['rtn', 'rtn'], {}, 'INVALID_ARGUMENT', 'listed twice'],
    [['rtn', 'gptw'], {}, 'INVALID_RECIPE', 'Did you mean "gptq"'],
    [['rtn', '1kB'], {}, 'INVALID_ARGUMENT', 'at least'],
    [['rtn', { overrides: [{ layers: 'nothing' }] }], {}, 'INVALID_RECIPE', 'matches no layer'],
    [Array.from({ length: 65 }, () => ({})), {}, 'LIMIT_EXCEEDED', 'limit of 64'],
    [['rtn'], { text: { text: 'a' } }, 'INVALID_TEXT', 'at least 2'],
    [['rtn'], { context: 9999 }, 'INVALID_ARGUMENT', 'context'],
    [['rtn'], { windows: 0 }, 'INVALID_ARGUMENT', 'windows'],
  ])('refuses case %# before any work', async (recipes, options, code, words) => {
    const stages = [];
    await expectFailure(
      compareTiny(model, recipes, { ...options, onProgress: ({ stage }) => stages.push(stage) }),
      code,
      words,
    );
    expect(stages).toEqual([]);
  });

  it('replaces no file', async () => {
    const output = join(tempFolder(), 'report.html');
    writeFileSync(output, 'mine');
    await expectFailure(compareTiny(model, ['rtn'], { output }), 'OUTPUT_EXISTS');
    expect(readFileSync(output, 'utf8')).toBe('mine');
  });
});
