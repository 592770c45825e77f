import { expect, it } from 'vitest';
import { evaluate } from '../../ts/index.js';
import { sharedEngine } from '../../ts/native/engine.js';
import { outputErrorGradient } from '../../ts/train/output-error.js';
import { Batches } from '../../ts/train/trainer.js';
import { upload } from '../support/engines.js';
import { SAMPLE_TEXT } from '../support/models.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { finetuneTiny } from '../support/training.js';

it.each([
  [undefined, 15, [3, 6, 9, 12]],
  ['first', 5, [6, 12, 0, 0]],
  ['last', 25, [0, 0, 18, 24]],
])("takes the squared error of every token, or of a classifier's %s", async (token, loss, gradient) => {
  const [outputs, wanted] = [
    [2, 3, 4, 5],
    [1, 1, 1, 1],
  ].map((data) => upload({ data, shape: [2, 2] }));
  const classifier: any = token && { token };
  expect(await outputErrorGradient(sharedEngine({ threads: 1 }), outputs, wanted, 3, classifier)).toBe(loss);
  expect([...outputs.read()]).toEqual(gradient);
});

it('puts each window between the special tokens', () => {
  const batches = new Batches(Int32Array.of(1, 2, 3, 4, 5, 6), { seqLen: 5, batchSize: 2, seed: 0 }, [
    [7],
    [8, 9],
  ]);
  expect([...batches.at(0).tokens]).toEqual([7, 2, 3, 8, 9, 7, 2, 3, 8, 9]);
});

// Scales alone can gain little.
it.each([
  ['mpnet', 'statqat', 0.9],
  ['gemma3-embedder', 'default', 0.99],
  ['roberta-classifier', 'statqat', 0.9],
])('distils %s under %s', async (name, recipe, share) => {
  const source = writeLayout(tempFolder(), name);
  const lossAfter = async (steps: number) => {
    const { output } = await finetuneTiny(source, {
      recipe,
      bits: 2,
      steps,
      seqLen: 48,
      batchSize: 4,
      learningRate: 3e-3,
      threads: 1,
    });
    const { klDivergence, cosineSimilarity } = await evaluate({
      model: output,
      reference: source,
      text: SAMPLE_TEXT,
      threads: 1,
    });
    return klDivergence ?? 1 - cosineSimilarity!;
  };
  expect(await lossAfter(25)).toBeLessThan(share * (await lossAfter(1)));
});
