import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { evaluate, quantize } from '../../ts/index.js';
import expected from '../fixtures/embeddings.json';
import { load, newOutput, SAMPLE_TEXT } from '../support/models.js';
import { relativeError } from '../support/numbers.js';

const MINILM = 'sentence-transformers/all-MiniLM-L6-v2';
const RERANKER = 'cross-encoder/ms-marco-MiniLM-L6-v2';
const CLASSIFIER = 'distilbert/distilbert-base-uncased-finetuned-sst-2-english';

describe('real encoders', () => {
  it.each(expected.real.embedders)("%s gives sentence-transformers' vectors", async (name) => {
    const vectors = await (await load(name)).embed(expected.real.texts);
    const errors = vectors.map((vector, index) =>
      relativeError(
        vector.filter((_, i) => i % expected.real.stride === 0),
        expected[name][index],
      ),
    );
    expect(
      errors.map((error) => error < 1e-4),
      errors.join(),
    ).toEqual([true, true, true]);
  });

  it("a reranker gives a CrossEncoder's raw scores", async () => {
    const scores = await (await load(RERANKER)).rerank(expected.real.query, expected.real.texts);
    expect(relativeError(scores, expected[RERANKER])).toBeLessThan(1e-4);
  });

  it("a classifier gives transformers' logits, and its labels", async () => {
    const model = await load(CLASSIFIER);
    const logits = (await model.classify(expected.real.texts)).flatMap((row) => [...row]);
    expect(relativeError(logits, expected[CLASSIFIER])).toBeLessThan(1e-4);
    expect(model.labels).toEqual(['NEGATIVE', 'POSITIVE']);
  });

  it.each([
    [4, 0.99],
    [5, 0.997],
  ])(
    'MiniLM at %i bits keeps a mean cosine of %f on sentences that calibration did not see',
    async (bits, cosine) => {
      const sentences = readFileSync(SAMPLE_TEXT, 'utf8').split(/(?<=\.)\s+/);
      const [calibration, text] = [sentences.slice(40).join(' '), sentences.slice(0, 40).join('\n')];
      const { output } = await quantize({
        model: MINILM,
        output: newOutput(),
        bits,
        calibration: { text: calibration },
      });
      expect(
        (await evaluate({ model: output, reference: MINILM, text: { text } })).cosineSimilarity,
      ).toBeGreaterThan(cosine);
    },
  );
});
