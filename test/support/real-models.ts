import { expect } from 'vitest';
import { collect, load } from './models.js';
import { largestGap } from './numbers.js';

/** Compares a float model with what test/reference recorded from transformers. */
export async function expectTransformersResults(
  source: string,
  { ids, positions, tokenIds, logits, range, greedy, tricky },
) {
  const model = await load(source);
  const all = await model.logits(ids);
  const picked = positions.flatMap((position) =>
    tokenIds.map((token) => all[position * model.vocabularySize + token]),
  );
  expect(largestGap(picked, logits.flat()) / range).toBeLessThan(1e-4);
  expect(await model.encode(tricky.text)).toEqual(tricky.ids);
  expect(await collect(model.generate(greedy.prompt, { maxTokens: 20 }))).toMatchObject({
    tokens: greedy.ids,
    text: greedy.text,
  });
}
