// Multiple-choice questions, and the tiny models that answer them. After a change, run test/reference/choices.py again.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { TINY_END_TOKEN, TINY_MODELS, writeTinyModel } from './tiny-models.js';

const EXAMPLES = 'Q: How many legs has a horse?\nA: four\n\nQ: What do bees make?\nA: honey\n\n';

export const QUESTIONS = [
  {
    context: 'She was thirsty, so she poured a glass of',
    choices: ['sand.', 'cold water.', 'nails.'],
    label: 1,
  },
  {
    context: 'The kettle began to whistle. He',
    choices: ['took it off the stove and made tea.', 'flew.'],
    label: 0,
  },
  { context: `${EXAMPLES}Q: What colour is snow?\nA:`, choices: ['red', 'green', 'white', 'blue'], label: 2 },
  { context: `${EXAMPLES}Q: What do cows drink?\nA:`, choices: ['water', 'petrol'], label: 0 },
  { context: `${EXAMPLES}Q: 12 + 30?\nA:`, choices: ['1230', '42', '4'], label: 1 },
  { context: 'Pick one.\nA. up\nB. down\nBalloons rise:', choices: ['A', 'B'], label: 0 },
  { context: 'A context that ends in space ', choices: ['is fine', 'are fines'], label: 0 },
  { context: 'Two line ends\n\n', choices: ['Then more', 'x'], label: 1 },
  { context: 'A space that only Python knows\u0085', choices: ['ends it', 'goes on and on'], label: 1 },
  { context: '', choices: ['The sun rose.', 'Rose sun the.'], label: 0 },
  { context: '<|endoftext|>It starts with a token of its', choices: ['own', 'owl'], label: 0 },
  { context: '東京は日本の', choices: ['首都です', 'capital city', '😀😀😀'], label: 0 },
  { context: 'One choice is empty', choices: ['', 'and one is not'], label: 1 },
  { context: 'Two choices are equal', choices: ['so', 'so', 'so what'], label: 1 },
  {
    context: `${'The long road went on. '.repeat(14)}At last it`,
    choices: ['ended.', 'sang a blue song.'],
    label: 0,
  },
  { context: 'A', choices: ['bird can fly', 'bird can fly backwards in time'], label: 0 },
];

export const CHOICE_MODELS: Record<string, { model: string; addsBos?: boolean; context?: number }> = {
  llama: { model: 'llama' },
  'llama-bos': { model: 'llama', addsBos: true },
  'gpt2-short': { model: 'gpt2', context: 48 },
  mistral: { model: 'mistral' },
};

export function writeChoiceModel(folder: string, name: string) {
  const { model, addsBos } = CHOICE_MODELS[name];
  writeTinyModel(folder, TINY_MODELS[model]);
  if (!addsBos) return folder;
  const id = '<|endoftext|>';
  const single = [{ SpecialToken: { id, type_id: 0 } }, { Sequence: { id: 'A', type_id: 0 } }];
  const tokenizer = JSON.parse(readFileSync(join(folder, 'tokenizer.json'), 'utf8'));
  tokenizer.post_processor = {
    type: 'TemplateProcessing',
    single,
    pair: [...single, { Sequence: { id: 'B', type_id: 1 } }],
    special_tokens: { [id]: { id, ids: [TINY_END_TOKEN], tokens: [id] } },
  };
  writeFileSync(join(folder, 'tokenizer.json'), JSON.stringify(tokenizer));
  return folder;
}
