import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { compare, evaluate } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { load, quantizeTiny, tinyModel } from '../support/models.js';
import { softmax } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';

const NAMES = ['bad', 'so so', 'GOOD'];
const ROWS = [
  'A',
  'Five quick zebras',
  'word, "and" word',
  'naïve 東京',
  '12345',
  '?',
  'zzzzzzzz zzz',
  'The end.',
].map((text, at) => ({ text, label: at % 3 }));

function classifier() {
  return writeLayout(tempFolder(), 'distilbert-classifier', { 'config.json': { id2label: { ...NAMES } } });
}

function fileOf(name: string, content: string) {
  const path = join(tempFolder(), name);
  writeFileSync(path, content);
  return path;
}

function largestAt(logits: Float32Array) {
  return logits.indexOf(Math.max(...logits));
}

it('counts right and changed answers, and the divergence', async () => {
  const reference = classifier();
  const { output: model } = await quantizeTiny(reference, { recipe: 'rtn', bits: 2, seqLen: 32 });
  const texts = ROWS.map(({ text }) => text);
  const [own, wanted] = [
    await (await load(model)).classify(texts),
    await (await load(reference)).classify(texts),
  ];
  const share = (agrees) => ROWS.filter(agrees).length / ROWS.length;
  const found = await evaluate({ model, reference, labels: ROWS });
  const accuracy = share(({ label }, at) => largestAt(own[at]) === label);
  expect(found).toMatchObject({
    accuracy,
    referenceAccuracy: share(({ label }, at) => largestAt(wanted[at]) === label),
    changedAnswers: share((_, at) => largestAt(own[at]) !== largestAt(wanted[at])),
    predictions: own.map(largestAt),
    items: 8,
  });
  expect(found.standardError).toBeCloseTo(Math.sqrt((accuracy * (1 - accuracy)) / 7), 12);
  const divergences = wanted.flatMap((logits, at) =>
    [...softmax(logits)].map((p, label) => p * Math.log(p / softmax(own[at])[label])),
  );
  expect(found.klDivergence).toBeGreaterThan(1e-3);
  expect(found.klDivergence).toBeCloseTo(divergences.reduce((a, b) => a + b) / 8, 6);

  const compared = await compare({
    model: reference,
    recipes: [model],
    labels: ROWS,
    output: join(tempFolder(), 'r.html'),
  });
  const { standardError, changedAnswers, klDivergence } = found;
  expect(compared).toMatchObject({
    items: 8,
    rows: [{ accuracy, standardError, changedAnswers, klDivergence }],
  });
});

it('reads labels as numbers and as names, from tables and lines, and pairs of texts', async () => {
  const model = classifier();
  const expected = await evaluate({ model, labels: ROWS });
  expect(expected).toMatchObject({ referenceAccuracy: null, changedAnswers: null, klDivergence: null });
  const quoted = (text: string) => `"${text.replaceAll('"', '""')}"`;
  for (const labels of [
    fileOf('a.jsonl', ROWS.map((row) => JSON.stringify({ id: 1, ...row })).join('\n')),
    fileOf(
      'a.csv',
      `\ufeffLabel;Text\r\n${ROWS.map(({ text, label }) => `${label}.0;${quoted(text)}\r\n`).join('')}`,
    ),
    ROWS.map(({ text, label }) => ({ text, label: ['Bad', 'so_so', ' good'][label] })),
  ])
    expect(await evaluate({ model, labels })).toEqual(expected);
  const pairs = ROWS.map((row, at) => ({ ...row, text_pair: ROWS[7 - at].text }));
  const logits = await (await load(model)).classify(pairs.map(({ text, text_pair: pair }) => [text, pair]));
  const classes = logits.map(largestAt);
  expect(
    await evaluate({ model, labels: pairs.map((row, at) => ({ ...row, label: classes[at] })), limit: 9 }),
  ).toMatchObject({
    accuracy: 1,
    warnings: [expect.stringContaining('only 8 of the 9')],
  });
});

it('refuses rows and models that it cannot score', async () => {
  const model = classifier();
  for (const [labels, part] of [
    [[{ text: 'A', label: 3 }], 'labels[0]'],
    [[ROWS[0], { text: 'A', label: -1 }], 'labels[1]'],
    [[{ text: 'A', label: 'fine' }], '"so so"'],
    [[{ text: 7, label: 0 }], 'strings'],
    [[{ sentence: 'A', label: 0 }], '"sentence"'],
    [[], 'found none'],
    [fileOf('a.txt', 'Only words.'), 'plain text'],
  ] as any)
    await expectFailure(evaluate({ model, labels }), 'INVALID_TEXT', part);
  await expectFailure(
    evaluate({ model: tinyModel('gpt2'), labels: ROWS }),
    'UNSUPPORTED_MODEL',
    'no classifier',
  );
  await expectFailure(evaluate({ model, labels: ROWS, context: 8 } as any), 'INVALID_ARGUMENT', 'context');
});
