// Real tokenizers against Python's. Only their own files are fetched.
import { expect, onTestFinished, test } from 'vitest';
import { HubClient } from '../../ts/io/hub-client.js';
import { readHubSettings } from '../../ts/io/hub-settings.js';
import { Tokenizer } from '../../ts/io/tokenizer.js';
import { cases, count } from '../fixtures/hub-tokenizers.json';
import { folderOf } from '../io/folders.js';
import { digestsOf, seededTexts } from '../support/seeded-texts.js';

const TEXTS = seededTexts(count);

async function fetchFiles(name: string, files: string[]) {
  const client = new HubClient(await readHubSettings(), { name, revision: 'main' }, undefined);
  onTestFinished(() => client.close());
  const { commit } = await client.list({ retries: true });
  const contents = {};
  for (const file of files) {
    const chunks = [];
    for await (const chunk of client.download(await client.describe(commit, file), 0)) chunks.push(chunk);
    contents[file] = Buffer.concat(chunks);
  }
  return folderOf(contents);
}

test.each(cases)("$name gives Python's ids from $files.0", async ({ name, files, digests }) => {
  const tokenizer = await Tokenizer.load(await fetchFiles(name, files));
  onTestFinished(() => tokenizer.dispose());
  expect(digestsOf(await tokenizer.encodeEach(TEXTS, Infinity))).toBe(digests);
  expect(tokenizer.warnings).toEqual([]);
});
