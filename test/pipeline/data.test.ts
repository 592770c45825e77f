// Every command that takes data, on the kinds of it. test/io/data has the readers' own cases.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { windowsOfText } from '../../ts/calibration/text.js';
import { windowsOf } from '../../ts/eval/text.js';
import { evaluate } from '../../ts/index.js';
import { loadStart } from '../../ts/io/text-source.js';
import { encodeInPieces } from '../../ts/models/corpus-tokens.js';
import { withEncoder } from '../../ts/models/encoder.js';
import { openModel } from '../../ts/models/open.js';
import { endless, jsonLinesOf, pipeOf, tableOf } from '../io/data/reading.js';
import { fileOf, folderOf } from '../io/folders.js';
import { compareTiny } from '../support/comparisons.js';
import { expectFailure } from '../support/failure.js';
import {
  contents,
  newOutput,
  quantizeTiny,
  SAMPLE_TEXT,
  tinyModel,
  withChatTemplate,
} from '../support/models.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';
import { TINY_END_TOKEN } from '../support/tiny-models.js';
import { finetuneTiny } from '../support/training.js';

const TINY = { hidden_size: 32, intermediate_size: 32, num_hidden_layers: 1 };
const model = tinyModel('llama', TINY);
const encoder = writeTinyEncoder(tempFolder(), {});
const TEXTS = Array.from({ length: 20 }, (_, index) => `Parcel ${index} left the depot, late again.`);
const TABLE = tableOf([['id', 'body'], ...TEXTS.map((text, index) => [`${index}`, text])]);
const [table, lines] = [fileOf('rows.csv', TABLE), fileOf('rows.jsonl', jsonLinesOf(TEXTS))];
const CALIBRATION = { recipe: 'gptq', samples: 2, seqLen: 16 };
const TRAINING = { steps: 2, seqLen: 16, threads: 1 };
const SCORING = { context: 16, threads: 1 };

const quantized = async (options, source = model) =>
  contents((await quantizeTiny(source, { ...CALIBRATION, ...options })).output);

describe('a table gives what JSON Lines of its texts give', () => {
  it('in quantize', async () => {
    const expected = await quantized({ calibration: lines });
    expect(await quantized({ calibration: folderOf({ 'rows.csv': TABLE }), column: 'body' })).toEqual(
      expected,
    );
    expect(await quantized({ calibration: table, column: 'id' })).not.toEqual(expected);
  });

  it('in finetune', async () => {
    const { losses } = await finetuneTiny(model, { ...TRAINING, text: lines });
    expect((await finetuneTiny(model, { ...TRAINING, text: table, column: 'body' })).losses).toEqual(losses);
  });

  it('in compare, which reads a pipe once and applies the column where there is one', async () => {
    const data = { text: lines, calibration: pipeOf([TABLE]), column: 'body' };
    const { rows } = await compareTiny(model, ['rtn', 'gptq'], {
      ...SCORING,
      samples: 2,
      seqLen: 16,
      ...data,
    });
    const { output } = await quantizeTiny(model, { ...CALIBRATION, calibration: lines });
    const alone = await evaluate({ model: output, reference: model, text: lines, windows: 2, ...SCORING });
    expect(rows[1].klDivergence).toBe(alone.klDivergence);
  });

  it('in eval, from a pipe on the command line', async () => {
    const command =
      'cat "$1" | "$2" "$3" eval "$4" --text /dev/stdin --column body --context 16 --threads 1 --json';
    const main = join(import.meta.dirname, '../../dist/cli/main.js');
    const { stdout, stderr } = spawnSync('sh', ['-c', command, 'sh', table, process.execPath, main, model], {
      encoding: 'utf8',
    });
    expect(JSON.parse(stdout || 'null'), stderr).toEqual(await evaluate({ model, text: lines, ...SCORING }));
  });
});

it('refuses a column that cannot apply', async () => {
  const column = 'body';
  for (const call of [
    () => quantizeTiny(model, { calibration: undefined, column }),
    () => quantizeTiny(model, { calibration: { text: 'Some text.' }, column }),
    () => evaluate({ model, text: SAMPLE_TEXT, column }),
    () => finetuneTiny(model, { column }),
    () => compareTiny(model, ['rtn'], { text: lines, calibration: SAMPLE_TEXT, column }),
  ])
    await expectFailure(call(), 'INVALID_ARGUMENT', '"body" cannot apply');
  await expectFailure(evaluate({ model, text: table, column: 3 as any }), 'INVALID_ARGUMENT', 'column');
});

describe('chats', () => {
  const template =
    '{% for tool in tools or [] %}{{ tool.name }};{% endfor %}{% for m in messages %}' +
    "{% if m.role == 'robot' %}{{ raise_exception('No robots') }}{% endif %}" +
    '{{ m.role }}:{{ m.content }}<|endoftext|>{% endfor %}{% if add_generation_prompt %}more{% endif %}';
  const chatModel = withChatTemplate(tinyModel('llama', TINY), template);
  const chatOf = (content: string, role = 'user') => ({ messages: [{ role, content }] });
  const chats = fileOf('chats.jsonl', jsonLinesOf(TEXTS.map((text) => chatOf(text))));

  it("have the template's control tokens, and a message's text stays text", async () => {
    const rows = [
      { ...chatOf('a<|endoftext|>'), tools: [{ name: 't' }] },
      { conversations: [{ from: 'gpt', value: 'b' }] },
    ];
    const corpus = await loadStart('text', fileOf('a.jsonl', jsonLinesOf(rows)), 0);
    const [window] = await windowsOf(await openModel(chatModel), corpus, 100, 1);
    expect([...window]).toEqual([
      ...Buffer.from('t;user:a<|endoftext|>'),
      TINY_END_TOKEN,
      ...Buffer.from('assistant:b'),
      TINY_END_TOKEN,
    ]);
  });

  it('give what their rendered text gives', async () => {
    const text = { text: TEXTS.map((one) => `user:${one}<|endoftext|>`).join('') };
    const results = async (data) => [
      await quantized({ calibration: data, samples: 8 }, chatModel),
      await evaluate({ model: chatModel, text: data, ...SCORING }),
      (await finetuneTiny(chatModel, { ...TRAINING, text: data })).losses,
    ];
    expect(await results(chats)).toEqual(await results(text));
  });

  it('give full windows from every section of a long file, each from the start of a chat', async () => {
    const corpus = await loadStart(
      'text',
      fileOf('a.jsonl', jsonLinesOf(Array.from({ length: 400 }, (_, n) => chatOf(`${1000 + n}`)))),
      0,
    );
    const windows = await windowsOfText(
      await openModel(chatModel),
      corpus,
      { samples: 4, length: 25 },
      { seed: 0, warn: expect.unreachable },
    );
    const firsts = windows.map((window) =>
      Number(/^user:1(\d{3})\0user:\d{4}\0user:$/.exec(Buffer.from(window).toString())![1]),
    );
    expect(firsts.map((first) => Math.floor(first / 100))).toEqual([0, 1, 2, 3]);
  });

  it('are refused by a model without a template, before anything is written', async () => {
    const output = newOutput();
    for (const call of [
      () => quantizeTiny(model, { calibration: chats, recipe: 'rtn', output }),
      () => evaluate({ model, text: chats }),
      () => evaluate({ model: encoder, reference: encoder, text: chats }),
      () => finetuneTiny(model, { text: chats, output }),
    ])
      await expectFailure(call(), 'UNSUPPORTED_MODEL', 'chats.jsonl, line 1', 'no chat template');
    expect(readdirSync(dirname(output))).toEqual([]);
  });

  it('name the row that the template refuses', async () => {
    const text = fileOf('a.jsonl', jsonLinesOf([chatOf('a'), chatOf('b', 'robot')]));
    await expectFailure(evaluate({ model: chatModel, text }), 'INVALID_TEXT', 'line 2', 'No robots');
  });
});

describe('data past 32 MiB', () => {
  const start = readFileSync(SAMPLE_TEXT, 'utf8');
  const whole = start.repeat(Math.ceil(2 ** 25 / start.length) + 9);

  it('is evaluated on its first windows', async () => {
    const text = fileOf('a.txt', whole);
    for (const options of [
      { model, ...SCORING },
      { model: encoder, reference: encoder },
    ])
      expect(await evaluate({ ...options, text, windows: 3 })).toEqual(
        await evaluate({ ...options, text: SAMPLE_TEXT, windows: 3 }),
      );
  });

  it('is refused where an evaluation could not score all that it was asked for', async () => {
    await expectFailure(
      evaluate({ model, text: pipeOf(endless('', 'a'.repeat(1023) + '\n')) }),
      'LIMIT_EXCEEDED',
      '--windows',
    );
    const text = pipeOf(endless('One line.\n', `${' '.repeat(1023)}\n`));
    await expectFailure(
      evaluate({ model: encoder, reference: encoder, text, windows: 2 }),
      'LIMIT_EXCEEDED',
      'fewer than the 2',
    );
  });

  it('is calibrated on by a job that notices any change when it resumes', async () => {
    const job = { ...CALIBRATION, calibration: fileOf('a.txt', whole), output: newOutput() };
    const controller = new AbortController();
    const onProgress = ({ stage, done }) =>
      stage === 'quantize' && done > 0 && controller.abort(new Error('enough'));
    await expect(quantizeTiny(model, { ...job, onProgress, signal: controller.signal })).rejects.toThrow(
      'enough',
    );
    writeFileSync(job.calibration, `${whole.slice(0, -1)}?`);
    await expectFailure(quantizeTiny(model, job), 'OUTPUT_EXISTS', 'calibration text');
    writeFileSync(job.calibration, whole);
    expect((await quantizeTiny(model, job)).warnings.join()).not.toContain('asked for');
  });

  it('is trained on', async () => {
    const { losses } = await finetuneTiny(model, { ...TRAINING, text: fileOf('a.txt', whole) });
    expect(losses.map(Math.sign)).toEqual([1, 1]);
  });

  it('is tokenized in pieces as it would be whole', async () => {
    const text = `${start.slice(0, 900)}${'😀'.repeat(99)}`;
    await withEncoder(await openModel(encoder), async (encode) => {
      // As SentencePiece does, this puts a space before a text.
      const spaced = (piece, options?) => encode(piece && ` ${piece}`, options);
      expect(await encodeInPieces(spaced, text, Infinity, 101)).toEqual(await spaced(text));
    });
  });
});

it('warns of a text that fills fewer windows than were asked for', async () => {
  const { windows, warnings } = await evaluate({
    model,
    text: { text: 'a'.repeat(40) },
    ...SCORING,
    windows: 5,
  });
  expect([windows, warnings]).toEqual([2, ['The text fills only 2 of the 5 windows asked for.']]);
});
