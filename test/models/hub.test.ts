import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { Checkpoint } from '../../ts/io/checkpoint.js';
import { Tokenizer } from '../../ts/io/tokenizer.js';
import gpt2 from '../fixtures/gpt2.json';
import { tempFolder } from '../support/temp.js';

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['openai-community/gpt2', 12, 548_105_171],
  ['distilbert/distilgpt2', 6, 352_824_413],
])('%s downloads into an empty cache, and then opens offline', async (name, depth, bytes) => {
  vi.stubEnv('HF_HUB_CACHE', tempFolder());
  let downloaded = 0;
  const checkpoint = await Checkpoint.open(name, { onProgress: ({ done }) => (downloaded = done) });
  expect([checkpoint.config.n_layer, checkpoint.bytes]).toEqual([depth, bytes]);
  expect(downloaded).toBeGreaterThan(bytes);

  const tokenizer = await Tokenizer.load(checkpoint.folder);
  onTestFinished(() => tokenizer.dispose());
  expect([...(await tokenizer.encode(gpt2.tricky.text))]).toEqual(gpt2.tricky.ids);
  expect(tokenizer.decode(gpt2.tricky.ids)).toBe(gpt2.tricky.text);

  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expect((await Checkpoint.open(name)).folder).toBe(checkpoint.folder);
});
