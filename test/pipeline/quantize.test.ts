import { readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { published } from '../../bench/ablations.js';
import { evaluate, inspect, quantize } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { contents, load, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { noiseOf, STATIC_INT8, symmetricNoise } from '../support/noise.js';
import { expectPredictedError, logitError, modelNoise } from '../support/noisy-models.js';
import { largestGap, softmax } from '../support/numbers.js';

describe('quantize', () => {
  const cases = ['gpt2', 'llama', 'qwen3'].flatMap((name) =>
    ['default', 'rtn', 'gptq', 'dgq'].map((recipe) => [name, recipe]),
  );

  it.each(cases)(
    'saves %s under %s, with every layer packed and less error for more bits',
    async (name, recipe) => {
      const model = tinyModel(name);
      const [four, eight] = [
        await quantizeTiny(model, { recipe }),
        await quantizeTiny(model, { recipe, bits: 8 }),
      ];
      const report = await inspect(four.output);
      const files = readdirSync(four.output).filter((file) => file.endsWith('.safetensors'));
      expect(report.bytes).toBe(files.reduce((sum, file) => sum + statSync(join(four.output, file)).size, 0));
      expect(four.bitsPerWeight).toBe((8 * report.bytes) / (await inspect(model)).parameters);
      expect(report.layers.filter((layer) => layer.format === 'float')).toEqual([]);
      const coarse = await expectPredictedError(four.output, name, modelNoise(recipe));
      const fine = await expectPredictedError(eight.output, name, modelNoise(recipe, 8));
      expect(fine).toBeLessThan(coarse / 3);
    },
  );

  it.each([
    ...['dpq', 'fp4', 'optimal-scale', 'statqat', 'gptvq', 'pvq', 'zipper'].map((preset) => ({
      extends: preset,
    })),
    { extends: 'gbs', clipSearch: { metric: 'divergence', tokens: 128, tolerance: 0.3 } },
    published('fp4', { scales: { metric: 'fisher' } }),
  ])('saves and runs %j on both families, the same on any number of threads', async (recipe) => {
    for (const name of ['gpt2', 'llama']) {
      const model = tinyModel(name);
      const [one, three] = await Promise.all(
        [1, 3].map((threads) => quantizeTiny(model, { recipe, threads, samples: 3 })),
      );
      expect(contents(one.output)).toEqual(contents(three.output));
      expect((await inspect(one.output)).layers.filter((layer) => layer.format === 'float')).toEqual([]);
      await expectPredictedError(one.output, name, modelNoise(recipe.extends));
    }
  });

  it('runs minifloats of 6 and 8 bits, in attention too, with less error for more bits', async () => {
    const model = tinyModel('llama');
    const errorOf = async (changes: object, bits: number) => {
      const { output } = await quantizeTiny(model, {
        recipe: { extends: 'fp4', ...changes },
        bits,
        samples: 2,
      });
      return logitError(output, model);
    };
    const [four, six, eight] = await Promise.all(
      [4, 6, 8].map((bits) => errorOf({ activations: { bits } }, bits)),
    );
    expect(six).toBeLessThan(four / 2);
    expect(eight).toBeLessThan(six);
    const attending = (bits: number) =>
      errorOf(
        { activations: { format: 'float' }, attention: { format: 'minifloat', bits, minifloat: 'search' } },
        8,
      );
    expect(await attending(8)).toBeLessThan((await attending(4)) / 2);
  });

  it('runs pulses too wide for INT8, in the tables too, and reports both sizes', async () => {
    const model = tinyModel('llama');
    const table = { weights: { format: 'pyramid', groupSize: 16 } };
    const { output } = await quantizeTiny(model, { recipe: { extends: 'pvq', embedding: table }, bits: 8 });
    const layers = (await inspect(output)).layers.filter((layer) => layer.format === 'pyramid');
    expect(layers.map((layer) => [layer.pulseBits, layer.residentBytes > layer.bytes])).toEqual(
      layers.map(() => [10, true]),
    );
    // Each bit past the third adds 6.02 dB.
    const pyramids = noiseOf(16.18 + 5 * 6.02);
    await expectPredictedError(output, 'llama', {
      ...modelNoise('pvq', 8),
      layers: (width) => pyramids + symmetricNoise(127, width),
      embedding: pyramids,
    });
  });

  it('calibrates a decoder layer on the float ones before it in parallel mode, and else on the quantized ones', async () => {
    const model = tinyModel('llama');
    const secondLayer = async (mode: string, bits: number) => {
      const recipe = { calibration: { mode }, overrides: [{ layers: '*.layers.0.*', weights: { bits } }] };
      const files = contents((await quantizeTiny(model, { recipe })).output);
      return Object.entries(files).filter(([name]) => name.endsWith('.safetensors'))[2][1];
    };
    expect(await secondLayer('parallel', 2)).toBe(await secondLayer('parallel', 8));
    expect(await secondLayer('sequential', 2)).not.toBe(await secondLayer('sequential', 8));
  });

  it.each([
    'gpt2-prefixed',
    'llama-tied',
    'llama-biases',
    'llama-bf16',
    'llama-shards',
    'mistral',
    'qwen2-window',
  ])('keeps %s close at 8 bits', async (name) => {
    const { output } = await quantizeTiny(tinyModel(name), { bits: 8 });
    await expectPredictedError(output, name, modelNoise('default', 8));
  });

  it('stores a tied pair once', async () => {
    const { layers } = await inspect((await quantizeTiny(tinyModel('gpt2-prefixed'))).output);
    expect(layers.filter((layer) => layer.shape[0] === 263).map((layer) => layer.name)).toEqual([
      'transformer.wte',
    ]);
  });

  it('mixes formats, static scales and float layers by name', async () => {
    const model = tinyModel('llama-bf16');
    const overrides = [
      { layers: '*.k_proj', weights: { format: 'integer', groupSize: 32 } },
      { layers: '*.v_proj', weights: { format: 'float' } },
      { layers: '*.up_proj', transforms: { smoothing: 'percentile', hadamard: false } },
    ];
    const { output } = await quantizeTiny(model, {
      recipe: { activations: { scale: 'static' }, overrides },
      bits: 8,
    });
    const formats = (await inspect(output)).layers
      .slice(1, 4)
      .map((layer) => [layer.format, layer.activations]);
    expect(formats).toEqual([
      ['dual-grained', 'static'],
      ['integer', 'static'],
      ['float', undefined],
    ]);
    await expectPredictedError(output, 'llama-bf16', {
      ...modelNoise('default', 8),
      layers: (width) => symmetricNoise(127, width) + STATIC_INT8,
    });
  });

  it('writes its own calibration text from the seed, the same on any number of threads', async () => {
    const model = tinyModel('llama');
    const run = async (options) =>
      contents((await quantizeTiny(model, { calibration: undefined, recipe: 'gptq', ...options })).output);
    const first = await run({ threads: 1 });
    expect(await run({ threads: 3 })).toEqual(first);
    const firstLayer = Object.keys(first).filter((name) => name.endsWith('.safetensors'))[1];
    expect((await run({ seed: 1 }))[firstLayer]).not.toBe(first[firstLayer]);
  });

  it('takes windows from a long text, and warns of a short one', async () => {
    const model = tinyModel('llama');
    const long = { text: readFileSync(SAMPLE_TEXT, 'utf8').repeat(10) };
    expect((await quantizeTiny(model, { calibration: long })).warnings).toEqual([]);
    const { warnings, output } = await quantizeTiny(model, { calibration: { text: 'Too short.' } });
    expect(warnings.join()).toMatch(/has 10 tokens.*Only 10 calibration tokens/);
    // Feedback from so few tokens must not do worse than no calibration.
    await expectPredictedError(output, 'llama', modelNoise('default'));
  });

  it('reports each stage from zero to its total', async () => {
    const stages = new Map();
    const onProgress = ({ stage, done, total }) =>
      stages.set(stage, [...(stages.get(stage) ?? []), done / total]);
    await quantizeTiny(tinyModel('gpt2'), { calibration: undefined, onProgress });
    expect([...stages.keys()]).toEqual(['prepare', 'load', 'sample', 'quantize']);
    for (const parts of stages.values()) {
      expect([parts[0], parts.at(-1)]).toEqual([0, 1]);
      expect(parts).toEqual(parts.toSorted((a, b) => a - b));
    }
  });

  it.each(['model.layers.1.mlp.up_proj.weight', 'model.norm.weight', 'lm_head.weight'])(
    'names %s if it is not finite',
    async (name) => {
      const model = tinyModel('llama', {}, { edit: (tensors) => (tensors.get(name).data[5] = NaN) });
      for (const recipe of ['default', 'rtn']) {
        const output = newOutput();
        await expectFailure(quantizeTiny(model, { output, recipe }), 'NOT_FINITE', name);
        expect(readdirSync(dirname(output))).toEqual([]);
      }
      await expectFailure(load(model), 'NOT_FINITE', name);
    },
  );

  it('names the layer whose scales or input overflow', async () => {
    const model = tinyModel(
      'llama',
      {},
      { edit: (tensors) => tensors.get('model.layers.0.mlp.up_proj.weight').data.fill(3e38) },
    );
    await expectFailure(quantizeTiny(model), 'NOT_FINITE', 'model.layers.0.mlp.up_proj');
    await expectFailure(
      quantizeTiny(model, { recipe: 'gptq' }),
      'NOT_FINITE',
      'model.layers.0.mlp.down_proj',
    );
    await expectFailure((await load(model)).generate([1, 2]).next(), 'NOT_FINITE', 'logits');
    await expectFailure((await load(model)).logits([1, 2]), 'NOT_FINITE', 'logits');
  });

  it('refuses before it starts to work', async () => {
    const model = tinyModel('llama');
    const { output } = await quantizeTiny(model, { recipe: 'rtn' });
    const refuse = (options, code, cause) =>
      expectFailure(quantizeTiny(model, { ...options, onProgress: () => expect.unreachable() }), code, cause);
    await refuse({ output }, 'OUTPUT_EXISTS', output);
    await refuse({ output: model }, 'OUTPUT_EXISTS', model);
    await refuse({ model: output }, 'UNSUPPORTED_MODEL', 'already quantized');
    await refuse({ calibration: join(model, 'none.txt') }, 'NOT_FOUND', 'none.txt');
    await refuse({ seqLen: 257 }, 'INVALID_ARGUMENT', 'seqLen');
    await refuse({ samples: 0 }, 'INVALID_ARGUMENT', 'samples');
    await refuse({ threads: 1.5 }, 'INVALID_ARGUMENT', 'threads');
    await refuse(
      { recipe: { overrides: [{ layers: 'lm_haed' }] } },
      'INVALID_RECIPE',
      'Did you mean "lm_head"',
    );
    await expectFailure(quantize({ model } as any), 'INVALID_ARGUMENT', 'output');
  });
});

describe('evaluate', () => {
  it('equals the sums over the logits of each window', async () => {
    const reference = tinyModel('gpt2', { n_positions: 300 });
    const { output } = await quantizeTiny(reference);
    const ids = [...readFileSync(SAMPLE_TEXT)];
    const sums = [0, 0, 0];
    for (const first of [0, 290]) {
      const window = ids.slice(first, first + 290);
      const logits = await Promise.all(
        [output, reference].map(async (name) => (await load(name)).logits(window)),
      );
      for (let at = 0; at < 289; at++) {
        const [q, p] = logits.map((rows) => softmax(rows.subarray(at * 263, (at + 1) * 263)));
        sums[0] -= Math.log(q[window[at + 1]]) / 578;
        sums[1] += p.reduce((sum, value, token) => sum + value * Math.log(value / q[token]), 0) / 578;
        sums[2] += Number(p.indexOf(Math.max(...p)) === q.indexOf(Math.max(...q))) / 578;
      }
    }
    const result = await evaluate({ model: output, reference, text: SAMPLE_TEXT, context: 290, windows: 2 });
    expect(result.tokens).toBe(578);
    expect(
      largestGap([Math.log(result.perplexity), result.klDivergence!, result.top1Agreement!], sums),
    ).toBeLessThan(1e-5);
  });

  it('takes a text shorter than a window, and refuses what cannot be compared', async () => {
    const model = tinyModel('llama');
    expect(await evaluate({ model, text: { text: 'four' } })).toMatchObject({
      tokens: 3,
      windows: 1,
      klDivergence: null,
    });
    await expectFailure(evaluate({ model, text: { text: 'a' } }), 'INVALID_TEXT', 'at least 2');
    await expectFailure(
      evaluate({ model, text: SAMPLE_TEXT, reference: tinyModel('llama', { vocab_size: 300 }) }),
      'INVALID_ARGUMENT',
      '263 and 300',
    );
  });
});
