import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { loadModel } from '../../ts/index.js';
import { collect, FLOAT_RECIPE, load, quantizeTiny, tinyModel } from '../support/models.js';

const PROMPT = [5, 6, 7];
const plainModel = (config = {}) => tinyModel('llama', { eos_token_id: null, ...config });
const reply = async (folder: string) => collect((await load(folder)).generate(PROMPT, { maxTokens: 6 }));

let unended: number[];
beforeAll(async () => {
  const model = await loadModel(plainModel());
  unended = (await collect(model.generate(PROMPT, { maxTokens: 6, ignoreEos: true }))).tokens;
  await model.dispose();
});

/** A model whose vocabulary gives this name to the third token of its reply. */
function naming(
  name: string,
  { settings = {}, added = true, others = [], file = 'tokenizer_config.json' } = {},
) {
  const folder = plainModel();
  const path = join(folder, 'tokenizer.json');
  const json = JSON.parse(readFileSync(path, 'utf8'));
  json.model.vocab = Object.fromEntries(
    Object.entries(json.model.vocab).map(([token, id]) => [id === unended[2] ? name : token, id]),
  );
  json.added_tokens.push(...[...(added ? [name] : []), ...others].map((content) => ({ id: 0, content })));
  writeFileSync(path, JSON.stringify(json));
  writeFileSync(join(folder, file), JSON.stringify(settings));
  return folder;
}

const stopped = () => ({ tokens: unended.slice(0, unended.indexOf(unended[2]) + 1), finishReason: 'stop' });

it.each([
  ['<done>', { settings: { eos_token: '<done>' }, added: false }],
  ['<done>', { settings: { eos_token: { content: '<done>' } }, file: 'special_tokens_map.json' }],
  ['<done>', { settings: { eot_token: '<done>' } }],
  ['<|im_end|>', {}],
  ['<|eot_id|>', { added: false }],
  ['<|end|>', {}],
  ['<|file_sep|>', {}],
  ['</s>', {}],
])('generation ends at %s with %j', async (name, options) => {
  expect(await reply(naming(name, options))).toMatchObject(stopped());
});

it.each([
  ['<done>', {}],
  ['</s>', { added: false }],
  ['<|end|>', { others: ['<|call|>', '<|return|>'] }],
])('generation goes on past %s with %j', async (name, options) => {
  expect((await reply(naming(name, options))).tokens).toEqual(unended);
});

it('a saved model ends where its checkpoint does', async () => {
  const folder = naming('<done>', { settings: { eos_token: '<done>' } });
  expect(await reply((await quantizeTiny(folder, { recipe: FLOAT_RECIPE })).output)).toMatchObject(stopped());
});
