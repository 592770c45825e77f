// A real Llama-family model. Its weights were 4-bit before they were converted, so it says nothing of quality.
import { beforeEach, describe, expect, it } from 'vitest';
import { evaluate, quantize } from '../../ts/index.js';
import fixture from '../fixtures/smollm2.json';
import { newOutput, SAMPLE_TEXT } from '../support/models.js';
import { expectTransformersResults } from '../support/real-models.js';

const FOLDER = process.env.SMOLLM2_FOLDER!;

describe('SmolLM2-135M-Instruct', () => {
  beforeEach(({ skip }) =>
    skip(!FOLDER, 'SMOLLM2_FOLDER does not name the output of test/reference/smollm2.py'),
  );

  it("gives transformers' logits, tokens and text", () => expectTransformersResults(FOLDER, fixture));

  it('stays close to itself under default', async () => {
    const { output } = await quantize({ model: FOLDER, output: newOutput(), samples: 32, seqLen: 128 });
    const { klDivergence } = await evaluate({
      model: output,
      reference: FOLDER,
      text: SAMPLE_TEXT,
      context: 256,
    });
    expect(klDivergence).toBeLessThan(0.15);
  });
});
