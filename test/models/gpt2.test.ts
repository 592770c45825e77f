import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { evaluate, quantize } from '../../ts/index.js';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import fixture from '../fixtures/gpt2.json';
import { collect, load, newOutput, SAMPLE_TEXT } from '../support/models.js';
import { expectTransformersResults } from '../support/real-models.js';
import { tempFolder } from '../support/temp.js';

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

  it('loses under 5% with default, and still knows the days of the week', async () => {
    const made = await quantize({ model: GPT2, output: newOutput(), samples: 16, seqLen: 192 });
    const { perplexity } = await evaluate({ model: made.output, ...SAMPLE });
    expect(perplexity! / fixture.perplexity.sample).toBeLessThan(1.05);
    expect(made.blockBitsPerWeight).toBeLessThan(4.3);
    expect(made.residentBytes / made.bytes).toBeLessThan(1.1);

    const model = await load(made.output);
    const { text } = await collect(model.generate('Monday, Tuesday, Wednesday,', { maxTokens: 3 }));
    expect(text).toBe(' Thursday, Friday');
  });
});

// They have real weights and real outliers, and take a sixth of the time.
describe("GPT-2's first two decoder layers", () => {
  const model = tempFolder();
  const whole = readFileSync(SAMPLE_TEXT, 'utf8');
  const [text, calibration] = [{ text: whole.slice(0, 1200) }, { text: whole.slice(1200) }];

  beforeAll(async () => {
    const { folder, config } = await Checkpoint.open(GPT2);
    for (const name of ['model.safetensors', 'tokenizer.json'])
      symlinkSync(join(folder, name), join(model, name));
    writeFileSync(join(model, 'config.json'), JSON.stringify({ ...config, n_layer: 2 }));
  });

  async function divergenceOf(recipe, bits = 4) {
    const { output } = await quantize({ model, output: newOutput(), recipe, bits, calibration, seqLen: 192 });
    return (await evaluate({ model: output, reference: model, text })).klDivergence!;
  }

  it('lose less under gptq and dgq than under rtn', async () => {
    const plain = await divergenceOf('rtn');
    for (const recipe of ['gptq', 'dgq']) expect(await divergenceOf(recipe), recipe).toBeLessThan(plain);
  });

  it("lose less in two thirds of rtn's bytes, when a size is spent", async () => {
    const { output, bytes } = await quantize({ model, output: newOutput(), recipe: 'rtn' });
    const size = Math.floor((2 * bytes) / 3);
    const sized = await quantize({ model, output: newOutput(), size, calibration, samples: 4, seqLen: 192 });
    const [ours, plain] = [
      await evaluate({ model: sized.output, reference: model, text }),
      await evaluate({ model: output, reference: model, text }),
    ];
    expect(sized.bytes).toBeLessThanOrEqual(size);
    expect(ours.klDivergence).toBeLessThan(plain.klDivergence!);
  });

  it('lose less under pvq at 3 bits than under rtn at 3.3', async () => {
    const plain = await divergenceOf({ extends: 'rtn', weights: { groupSize: 64 } }, 3);
    expect(await divergenceOf('pvq', 3)).toBeLessThan(plain / 2);
  });
});
