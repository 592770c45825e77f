import { expect, it } from 'vitest';
import { load } from '../support/models.js';
import { largestGap, rangeOf } from '../support/numbers.js';
import { drawnPng, REAL_PICTURE_MODELS } from '../support/tiny-pictures.js';

it.each(Object.keys(REAL_PICTURE_MODELS))(
  '%s gives the logits of its library, for images that it resizes',
  async (name) => {
    const model = await load(name);
    expect(model.warnings).toEqual([]);
    for (const { size, logits } of REAL_PICTURE_MODELS[name]) {
      const [found] = await model.classify([await drawnPng(size)]);
      // In reducing an image, sharp and Pillow differ by a third of a level on average.
      expect(
        largestGap(
          found.filter((_, label) => label % 20 === 0),
          logits,
        ) / rangeOf(logits),
      ).toBeLessThan(size[0] > 256 ? 5e-3 : 5e-4);
    }
  },
);
