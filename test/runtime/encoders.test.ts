import { describe, expect, it } from 'vitest';
import { evaluate, inspect } from '../../ts/index.js';
import expected from '../fixtures/embeddings.json';
import { describeOnEachIsa } from '../support/engines.js';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { expectFailure } from '../support/failure.js';
import { load, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { expectWithin, symmetricNoise } from '../support/noise.js';
import { relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { modules, TINY_ENCODERS, TINY_TEXTS, writeTinyEncoder } from '../support/tiny-encoders.js';

const encoder = (settings) => writeTinyEncoder(tempFolder(), settings);
const normalized = encoder(TINY_ENCODERS['bert-cls-normalized']);

describeOnEachIsa('float encoders', () => {
  it.each(Object.entries(TINY_ENCODERS))(
    "%s gives sentence-transformers' vectors",
    async (name, settings) => {
      const vectors = await (await load(encoder(settings))).embed(TINY_TEXTS);
      expect(vectors).toHaveLength(TINY_TEXTS.length);
      vectors.forEach((vector, index) =>
        expect(relativeError(vector, expected[name][index])).toBeLessThan(1e-4),
      );
    },
  );
});

describe('an encoder', () => {
  it('gives a text the same vector whatever it is batched with', async () => {
    const { output } = await quantizeTiny(encoder({}));
    const texts = Array.from({ length: 90 }, (_, index) => 'some text '.repeat((index * 7) % 33) + index);
    const [alone, busy] = [
      await load(output, { threads: 1, maxBatch: 1, maxQueue: 0 }),
      await load(output, { threads: 3 }),
    ];
    const [first, second] = await Promise.all([busy.embed(texts), busy.embed(texts.toReversed())]);
    expect([first, second.toReversed()]).toEqual(Array(2).fill(await alone.embed(texts)));
    expect(await busy.embed([])).toEqual([]);
  });

  it.each(['default', 'rtn', 'gptq', 'dgq'])(
    'keeps its pooling, and every layer is packed, under %s',
    async (recipe) => {
      const { output } = await quantizeTiny(normalized, { recipe, bits: 8 });
      expect((await inspect(output)).layers.filter((layer) => layer.format === 'float')).toEqual([]);
      const vectors = await (await load(output)).embed(TINY_TEXTS);
      // Thirteen matrices and their inputs are rounded. Every sum is normalised, so each adds at most its own noise,
      // and the tables, which nothing dilutes but each other, add at least a quarter of one.
      const noise = symmetricNoise(127, 36);
      vectors.forEach((vector, index) =>
        expectWithin(relativeError(vector, expected['bert-cls-normalized'][index]), Math.sqrt(noise), [
          0.5,
          Math.sqrt(2 * 13),
        ]),
      );
    },
  );

  it('is evaluated by the mean cosine over lines, and warns without calibration text', async () => {
    const { output, warnings } = await quantizeTiny(normalized, { calibration: undefined, bits: 4 });
    expect(warnings.join()).toContain('random tokens');
    const [ours, theirs] = await Promise.all(
      [output, normalized].map(async (folder) => (await load(folder)).embed(['one', 'two more'])),
    );
    const cosines = ours.map((vector, index) =>
      vector.reduce((sum, value, i) => sum + value * theirs[index][i], 0),
    );
    const result = await evaluate({
      model: output,
      reference: normalized,
      text: { text: 'one\n\n \ntwo more\nthree' },
      windows: 2,
    });
    expect(result).toMatchObject({ perplexity: null, windows: 2, tokens: 15 });
    expect(result.cosineSimilarity).toBeCloseTo((cosines[0] + cosines[1]) / 2, 6);
    expect(result.cosineSimilarity).toBeLessThan(0.9999);
    await expectFailure(evaluate({ model: output, text: SAMPLE_TEXT }), 'INVALID_ARGUMENT', 'reference');
  });

  it("calibrates the projections that read an encoder layer's own input", async () => {
    const firstQuery = async (text: string) => {
      const { output } = await quantizeTiny(normalized, { calibration: { text }, seqLen: 16 });
      const checkpoint = await Checkpoint.open(output);
      const name = [...checkpoint.tensors.keys()].find((tensor) => tensor.endsWith('.query.codes'))!;
      const chunks: number[] = [];
      await checkpoint.read(name, (chunk) => chunks.push(...chunk));
      return chunks;
    };
    expect(await firstQuery('One line.\nAnd another.')).toEqual(
      await firstQuery('One line.\r\n\r\nAnd another.'),
    );
    expect(await firstQuery('One line.\nAnd another.')).not.toEqual(
      await firstQuery('Quite different words.'),
    );
  });

  it.each([1, 3])('gives a text the same bits alone as among many, on %i threads', async (threads) => {
    const model = await load((await quantizeTiny(normalized)).output, { threads, maxBatch: 100 });
    const texts = Array.from({ length: 150 }, (_, index) => `${index} ${'ab'.repeat(index % 11)}`);
    const alone: Float32Array[] = [];
    for (const text of texts) alone.push(...(await model.embed([text])));
    expect(await model.embed(texts)).toEqual(alone);
  });

  it('withdraws its requests when cancelled', async () => {
    const [model, controller] = [await load(normalized), new AbortController()];
    const running = model.embed(Array(100_000).fill('text'), { signal: controller.signal });
    while (model.stats().running === 0) await new Promise(setImmediate);
    controller.abort(new Error('enough'));
    expect(model.stats()).toMatchObject({ running: 0, waiting: 0, cacheBytes: 0 });
    await expect(running).rejects.toThrow('enough');
  });

  it('refuses what it cannot do, by name', async () => {
    const model = await load(normalized);
    await expectFailure(model.embed('text' as any), 'INVALID_ARGUMENT', 'array of strings');
    await expectFailure(model.embed(['a', 1] as any), 'INVALID_ARGUMENT', 'text 1');
    await expectFailure(model.generate('a').next(), 'UNSUPPORTED_MODEL', 'embed()');
    await expectFailure((await load(tinyModel('llama'))).embed(['a']), 'UNSUPPORTED_MODEL', 'generate()');
    await expectFailure(
      load(encoder({ files: { 'modules.json': modules('Transformer', 'LayerNorm', 'Pooling') } })),
      'UNSUPPORTED_MODEL',
      'LayerNorm',
    );
    await expectFailure(
      load(encoder({ files: { 'modules.json': modules('Transformer', 'Pooling') } })),
      'NOT_FOUND',
      '1_Pooling',
    );
    await expectFailure(
      load(encoder({ config: { position_embedding_type: 'relative_key' } })),
      'UNSUPPORTED_MODEL',
      'relative_key',
    );
    await expectFailure(
      load(encoder({ config: { architectures: ['BertForTokenClassification'] } })),
      'UNSUPPORTED_MODEL',
      'Classification',
    );
  });
});
