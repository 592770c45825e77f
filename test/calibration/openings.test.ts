import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { openingTokens } from '../../ts/calibration/opening-tokens.js';
import { CHATS, TEXTS } from '../../ts/calibration/openings.js';
import { sampledWindows } from '../../ts/calibration/sampled-text.js';
import { openModel } from '../../ts/models/open.js';
import { withEngine } from '../../ts/native/engine.js';
import { tinyModel } from '../support/models.js';

const TURNS =
  "{% for m in messages %}[{{ m.role }}]{{ m.content }}{% endfor %}{{ '[bot]' if add_generation_prompt }}";

/** The tiny tokenizer's first 256 ids are bytes. */
const textOf = (tokens: Iterable<number>) => Buffer.from([...tokens].filter((id) => id < 256)).toString();

function withTemplate(template?: string) {
  const folder = tinyModel('llama');
  if (template) writeFileSync(join(folder, 'chat_template.jinja'), template);
  return folder;
}

async function openingsOf(folder: string, length = 512) {
  const warnings: string[] = [];
  const context = { seed: 0, warn: (message) => warnings.push(message) };
  const tokens = await openingTokens(await openModel(folder), { samples: 64, length }, context);
  return { tokens, texts: tokens.map(textOf), warnings };
}

it('opens every other window with a different chat, through the template', async () => {
  const { texts, warnings } = await openingsOf(withTemplate(TURNS), 1024);
  const chats = texts.filter((_, at) => at % 2 === 0);
  const spelt = CHATS.map(
    ({ messages }) => `${messages.map((m: any) => `[${m.role}]${m.content}`).join('')}[bot]`,
  );
  expect([chats, warnings]).toEqual([spelt.slice(0, 32), []]);
  expect(texts.filter((_, at) => at % 2 === 1).slice(0, TEXTS.length)).toEqual(TEXTS);
});

it("gives the user's message alone to a template that refuses a system message", async () => {
  const strict = `{{ raise_exception('No.') if messages[0].role == 'system' }}${TURNS}`;
  const { texts, warnings } = await openingsOf(withTemplate(strict));
  expect([texts.filter((text) => text.startsWith('[user]')).length, warnings]).toEqual([32, []]);
});

it('opens with plain texts where there is no template, and says so where it fails', async () => {
  const [plain, broken] = [await openingsOf(withTemplate()), await openingsOf(withTemplate('{% for %}'))];
  expect([plain.texts.slice(0, TEXTS.length), plain.warnings]).toEqual([TEXTS, []]);
  expect([broken.texts, broken.warnings]).toEqual([plain.texts, [expect.stringContaining('no chats')]]);
});

it('leaves a quarter of a short window to the model, and needs no tokenizer', async () => {
  const { tokens } = await openingsOf(withTemplate(TURNS), 20);
  expect(Math.max(...tokens.map(({ length }) => length))).toBeLessThan(15);
  const bare = withTemplate();
  for (const file of ['tokenizer.json', 'tokenizer_config.json']) rmSync(join(bare, file), { force: true });
  expect((await openingsOf(bare)).tokens.every(({ length }) => length === 1)).toBe(true);
});

it('has the model go on from each opening', async () => {
  const [model, size] = [await openModel(withTemplate(TURNS)), { samples: 4, length: 200 }];
  const context = { seed: 0, warn() {} };
  const windows = await withEngine({ threads: 1 }, (engine) =>
    sampledWindows(model, size, { ...context, engine }),
  );
  const openings = await openingTokens(model, size, context);
  expect(windows.map((window, at) => [window.length, [...window.subarray(0, openings[at].length)]])).toEqual(
    openings.map((opening) => [200, opening]),
  );
});
