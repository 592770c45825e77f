import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { evaluate } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { expectHarnessResults } from '../support/harness.js';
import { quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { CHOICE_MODELS, QUESTIONS, writeChoiceModel } from '../support/questions.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

const model = tinyModel('llama');
const answer = (choices, options = {}) => evaluate({ model, choices, threads: 1, ...options });

function saved(name: string, content: string | Buffer) {
  const path = join(tempFolder(), name);
  writeFileSync(path, content);
  return path;
}

describe('multiple choice', () => {
  it.each(Object.keys(CHOICE_MODELS))('agrees with lm-evaluation-harness on %s', async (name) => {
    const { context } = CHOICE_MODELS[name];
    const found = await answer(QUESTIONS, { model: writeChoiceModel(tempFolder(), name), context });
    expectHarnessResults(name, found);
    expect(found).toMatchObject({ questions: QUESTIONS.length, changedAnswers: null });
    expect(found.warnings).toEqual([
      expect.stringContaining(`lost their start, to fit ${context ?? 256} tokens`),
    ]);
  });

  it.each(['float16', 'int8', 'int4', 'int3'])(
    'gives the same bits alone and shared, with a %s cache',
    async (kvCache) => {
      const question = QUESTIONS[2];
      const [together] = (await answer(QUESTIONS.slice(2, 5), { kvCache })).answers;
      // The first choice of a lone question finds nothing in the cache.
      for (const [index, choice] of question.choices.entries()) {
        const [alone] = (await answer([{ ...question, choices: [choice, 'x'], label: 0 }], { kvCache }))
          .answers;
        expect(alone.logLikelihoods[0]).toBe(together.logLikelihoods[index]);
      }
      expect(together.logLikelihoods).not.toEqual((await answer([question])).answers[0].logLikelihoods);
    },
  );

  it('counts the answers that differ from those of a reference', async () => {
    const { output } = await quantizeTiny(model, { recipe: 'rtn', bits: 2 });
    const [found, floats] = [
      await answer(QUESTIONS, { model: output, reference: model }),
      await answer(QUESTIONS),
    ];
    const changed = (key: string) =>
      found.answers.filter((own, at) => own[key] !== floats.answers[at][key]).length / QUESTIONS.length;
    expect(changed('normalizedChoice')).toBeGreaterThan(0);
    expect(found).toMatchObject({
      changedAnswers: changed('choice'),
      changedNormalizedAnswers: changed('normalizedChoice'),
      referenceAccuracy: floats.accuracy,
      referenceNormalizedAccuracy: floats.normalizedAccuracy,
    });
  });

  it('takes the first questions, and warns when there are too few', async () => {
    const rows = `${JSON.stringify(QUESTIONS[0])}\n${JSON.stringify(QUESTIONS[1])}\n`;
    expect(await answer(saved('q.jsonl', rows), { limit: 1 })).toMatchObject({
      questions: 1,
      standardError: 0,
      warnings: [],
    });
    expect((await answer(saved('q.jsonl', rows), { limit: 3 })).warnings).toEqual([
      expect.stringContaining('only 2 of the 3'),
    ]);
  });

  const two = [
    { context: 'Snow, when fresh, is', choices: ['red', 'white'], label: 1 },
    { context: 'Coal is', choices: ['black', 'pink', 'clear'], label: 0 },
  ];
  const cell = (value) => `"${JSON.stringify(value).replaceAll('"', '""')}"`;
  const lines = (rows) => rows.map((row) => JSON.stringify(row)).join('\r\n');
  it.each([
    ['array.json', JSON.stringify(two, null, 2)],
    ['marked.jsonl', `\ufeff${lines(two)}\r\n\r\n`],
    ['packed.jsonl.gz', gzipSync(lines(two))],
    ['digits.jsonl', lines(two.map((row, id) => ({ id, ...row, label: String(row.label) })))],
    [
      'texts.jsonl',
      lines(
        two.map(({ context, choices, label }) => ({
          Context: context,
          CHOICES: choices,
          label: choices[label],
        })),
      ),
    ],
    [
      'letters.csv',
      `Colours;;\n\nLabel;Context ;choices\nB;${two[0].context};${cell(two[0].choices)}\n;;\na;Coal is;${cell(two[1].choices)}\n`,
    ],
    [
      'floats.csv',
      `context,choices,label\n"${two[0].context}",${cell(two[0].choices)},1.0\nCoal is,${cell(two[1].choices)},0.0\n`,
    ],
  ])('reads %s', async (name, content) => {
    expect(await answer(saved(name, content))).toEqual(await answer(two));
  });

  const row = (changes) => [two[0], { ...two[0], ...changes }];
  it.each([
    [row({ label: 2 }), {}, 'INVALID_TEXT', 'choices[1]: expected a label from 0 to 1'],
    [row({ label: -1 }), {}, 'INVALID_TEXT', 'found -1'],
    [row({ label: 0.5 }), {}, 'INVALID_TEXT', 'found 0.5'],
    [row({ label: '' }), {}, 'INVALID_TEXT', 'expected a label'],
    [row({ choices: ['1', '2'], label: '1' }), {}, 'INVALID_TEXT', 'may mean choice 0 or choice 1'],
    [row({ choices: ['one'] }), {}, 'INVALID_TEXT', 'two or more strings'],
    [row({ choices: [1, 2] }), {}, 'INVALID_TEXT', 'two or more strings'],
    [row({ choices: "['a', 'b']" }), {}, 'INVALID_TEXT', 'json.dumps'],
    [row({ choices: Array(1025).fill('a') }), {}, 'LIMIT_EXCEEDED', '1,024 choices'],
    [row({ context: null }), {}, 'INVALID_TEXT', 'a string in "context"'],
    [[{ ctx: 'a', endings: ['b', 'c'], label: 0 }], {}, 'INVALID_TEXT', 'found "ctx", "endings", "label"'],
    [['text'], {}, 'INVALID_TEXT', 'expected an object'],
    [[], {}, 'INVALID_TEXT', 'found none'],
    [saved('prose.txt', 'Just a line.\n'), {}, 'INVALID_TEXT', 'found plain text'],
    [{ text: 'a' }, {}, 'INVALID_ARGUMENT', 'a list of questions'],
    [two, { context: 4 }, 'LIMIT_EXCEEDED', 'choice 1 has 6 tokens'],
    [two, { limit: 0 }, 'INVALID_ARGUMENT', 'limit'],
    [two, { windows: 1 }, 'INVALID_ARGUMENT', '"windows" does not apply'],
    [two, { text: SAMPLE_TEXT }, 'INVALID_ARGUMENT', '"text" does not apply'],
    [undefined, { text: SAMPLE_TEXT, limit: 1 }, 'INVALID_ARGUMENT', '"limit" does not apply'],
    [undefined, {}, 'INVALID_ARGUMENT', 'got none'],
    [two, { reference: writeTinyEncoder(tempFolder(), {}) }, 'UNSUPPORTED_MODEL', 'is an encoder'],
  ])('refuses case %# before any work', async (choices, options, code, words) => {
    const stages = [];
    await expectFailure(
      answer(choices, { ...options, onProgress: ({ stage }) => stages.push(stage) }),
      code,
      words,
    );
    expect(stages).toEqual([]);
  });

  it('stops when it is told to', async () => {
    const controller = new AbortController();
    const onProgress = ({ stage, done }) =>
      stage === 'evaluate' && done > 0 && controller.abort(new Error('enough'));
    await expect(answer(QUESTIONS, { onProgress, signal: controller.signal })).rejects.toThrow('enough');
  });
});
