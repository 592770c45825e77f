import { describe, expect, it } from 'vitest';
import { evaluate, quantize } from '../../ts/index.js';
import fixture from '../fixtures/gpt2.json';
import { collect, load, newOutput, SAMPLE_TEXT } from '../support/models.js';
import { expectTransformersResults } from '../support/real-models.js';

const GPT2 = 'openai-community/gpt2';
const SAMPLE = { text: SAMPLE_TEXT, context: 256 };

describe('GPT-2', () => {
  it("gives transformers' logits, tokens and text", () => expectTransformersResults(GPT2, fixture));

  it("gives transformers' perplexity", async () => {
    const { perplexity } = await evaluate({ model: GPT2, ...SAMPLE });
    expect(Math.abs(perplexity / fixture.perplexity.sample - 1)).toBeLessThan(1e-4);
  });

  it("gives transformers' perplexity on WikiText-2", async ({ skip }) => {
    skip(!process.env.WIKITEXT2_TEST, 'WIKITEXT2_TEST does not name the test split');
    const { perplexity } = await evaluate({ model: GPT2, text: process.env.WIKITEXT2_TEST!, windows: 32 });
    expect(Math.abs(perplexity / fixture.perplexity.wikitext - 1)).toBeLessThan(1e-4);
  });

  it('loses least under default, and less under gptq and dgq than under rtn', async () => {
    const results: any = {};
    for (const recipe of ['default', 'rtn', 'gptq', 'dgq']) {
      const made = await quantize({ model: GPT2, output: newOutput(), recipe, samples: 32, seqLen: 192 });
      results[recipe] = { ...made, ...(await evaluate({ model: made.output, reference: GPT2, ...SAMPLE })) };
    }
    const divergence = (recipe: string) => results[recipe].klDivergence;
    expect(divergence('default')).toBeLessThan(divergence('rtn') / 2);
    expect(divergence('gptq')).toBeLessThan(divergence('rtn'));
    expect(divergence('dgq')).toBeLessThan(divergence('rtn'));
    expect(results.default.perplexity / fixture.perplexity.sample).toBeLessThan(1.05);
    expect(results.default.blockBitsPerWeight).toBeLessThan(4.3);
    expect(results.default.residentBytes / results.default.bytes).toBeLessThan(1.1);

    const model = await load(results.default.output);
    const { text } = await collect(model.generate('Monday, Tuesday, Wednesday,', { maxTokens: 3 }));
    expect(text).toBe(' Thursday, Friday');
  });

  it('loses less under pvq at 3 bits than under rtn at 3.3', async () => {
    const divergenceOf = async (recipe) => {
      const options = { model: GPT2, output: newOutput(), calibration: SAMPLE_TEXT, recipe, bits: 3 };
      const { output } = await quantize(options);
      return (
        await evaluate({
          model: output,
          reference: GPT2,
          text: { text: 'The bridge was closed for repairs in the spring, and the ferry ran again.' },
        })
      ).klDivergence!;
    };
    expect(await divergenceOf('pvq')).toBeLessThan(
      (await divergenceOf({ extends: 'rtn', weights: { groupSize: 64 } })) / 2,
    );
  });
});
