import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import families from './fixtures/families.json';
import harness from './fixtures/choices.json';
import { newOutput, SAMPLE_TEXT, tinyModel } from './support/models.js';
import { relativeError } from './support/numbers.js';
import { QUESTIONS } from './support/questions.js';
import { writeLayout } from './support/saved-layouts.js';

const MAIN = join(import.meta.dirname, '../dist/cli/main.js');

function lowbit(args: string[], env = {}) {
  return spawnSync(process.execPath, [MAIN, ...args], { encoding: 'utf8', env: { ...process.env, ...env } });
}

function json(args: string[], env = {}) {
  const { status, stdout, stderr } = lowbit([...args, '--json', '--threads', '2', '--device', 'cpu'], env);
  expect(status, stderr).toBe(0);
  return JSON.parse(stdout);
}

describe('the command line', () => {
  it('trains, with an estimate of its memory first', () => {
    const flags =
      '--steps 3 --seq-len 16 --batch-size 1 --learning-rate 1e-3 --loss distillation --json'.split(' ');
    const { stdout, stderr } = lowbit([
      'finetune',
      tinyModel('gpt2'),
      '-o',
      newOutput(),
      '--text',
      SAMPLE_TEXT,
      ...flags,
    ]);
    expect(stderr).toMatch(/needs about [\d.]+ MB/);
    expect(JSON.parse(stdout).losses.map(Math.sign)).toEqual([1, 1, 1]);
  });

  it('embeds each line of a text, or each row of a table', () => {
    const [model, plain, table] = [
      writeLayout(newOutput(), 'gemma3-embedder'),
      `${newOutput()}.txt`,
      `${newOutput()}.jsonl`,
    ];
    const texts = families.inputs.texts;
    const { vectors, queries } = families.embedders['gemma3-embedder'];
    writeFileSync(plain, `\ufeff${texts[0]}\r\n \r\n${texts[2]}`);
    writeFileSync(table, texts.map((body) => JSON.stringify({ id: 1, body })).join('\n'));
    const lines = lowbit(['embed', model, '--text', plain]).stdout.trim().split('\n');
    expect(
      relativeError(
        lines.flatMap((line) => JSON.parse(line)),
        [...vectors[0], ...vectors[2]],
      ),
    ).toBeLessThan(1e-4);
    const { embeddings } = json([
      'embed',
      model,
      '--text',
      table,
      '--column',
      'body',
      '--prompt-name',
      'query',
    ]);
    expect(embeddings).toHaveLength(3);
    expect(relativeError(embeddings.flat(), queries.flat())).toBeLessThan(1e-4);
  });

  it('reranks, and keeps the place of an empty row', () => {
    const [model, table] = [writeLayout(newOutput(), 'bert-cross-encoder'), `${newOutput()}.jsonl`];
    const [query, text] = families.inputs.pairs[0];
    writeFileSync(table, `{"text":""}\n${JSON.stringify({ text })}\n`);
    const { scores } = json(['rerank', model, '--query', query, '--text', table]);
    expect(scores).toEqual([
      expect.any(Number),
      expect.closeTo(families.rerankers['bert-cross-encoder'].scores[0], 3),
    ]);
    expect(lowbit(['embed', model, '--text', table]).stderr).toContain(
      'rerank() instead. (UNSUPPORTED_MODEL)',
    );
  });

  it('quantizes to a size', () => {
    const flags = ['-o', newOutput(), '--size', '4.5bpw', '--samples', '2', '--seq-len', '32'];
    expect(json(['quantize', tinyModel('gpt2'), ...flags]).bitsPerWeight).toSatisfy(
      (bits) => bits > 4 && bits <= 4.5,
    );
  });

  it('answers multiple-choice questions', () => {
    const [model, file] = [tinyModel('llama'), `${newOutput()}.json`];
    writeFileSync(file, JSON.stringify(QUESTIONS));
    const { accuracy, normalizedAccuracy, standardError } = harness.llama;
    const command = ['eval', model, '--choices', file];
    expect(json(command)).toMatchObject({
      accuracy,
      normalizedAccuracy,
      standardError: expect.closeTo(standardError, 9),
    });
    expect(lowbit([...command, '--reference', model]).stdout).toMatch(/^changed answers +0.0% +0.0%$/m);
  });

  it('compares, in a table that no name can steer', () => {
    const file = join(dirname(newOutput()), 'a\x1b[2J\n.json');
    writeFileSync(file, '{ "extends": "statqat" }');
    const command = [
      'compare',
      tinyModel('gpt2'),
      '--text',
      SAMPLE_TEXT,
      '--windows',
      '1',
      '--recipes',
      `rtn, ${file}`,
    ];
    expect(json([...command, '-o', newOutput()]).rows.map(({ recipe }) => recipe)).toEqual(['rtn', file]);
    const { stdout, stderr } = lowbit([...command, '-o', newOutput()]);
    expect(stderr).toMatch(/^Working on rtn\n[^]*a\\u001b\[2J\\u000a.json\n/);
    const lines = stdout.split('\n');
    expect(lines.slice(0, 4)).toEqual(
      [/^recipe .* KL divergence/, /^rtn +0.\d+ MB/, /a\\u001b\[2J\\u000a.json/, /^float model/].map((line) =>
        expect.stringMatching(line),
      ),
    );
  });

  it('exports', () => {
    const [model, output] = [tinyModel('gpt2'), newOutput()];
    const { bytes } = json(['export', model, '-o', output, '--format', 'gguf']);
    expect([bytes, readFileSync(output, 'latin1').slice(0, 4)]).toEqual([statSync(output).size, 'GGUF']);
  });

  it('quantizes, inspects, evaluates and generates', () => {
    const [model, output] = [tinyModel('llama'), newOutput()];
    const made = json([
      'quantize',
      model,
      '-o',
      output,
      '--recipe',
      'gptq',
      '--bits',
      '8',
      '--samples',
      '4',
      '--seq-len',
      '64',
      '--seed',
      '1',
    ]);
    const report = json(['inspect', output]);
    expect(report).toMatchObject({
      bytes: made.bytes,
      bitsPerWeight: made.bitsPerWeight,
      recipe: { weights: { bits: 8 } },
    });
    expect(report.layers).toHaveLength(16);
    expect(lowbit(['inspect', output]).stdout).toMatch(/lm_head +integer 8-bit/);

    const quality = json([
      'eval',
      output,
      '--text',
      SAMPLE_TEXT,
      '--reference',
      model,
      '--context',
      '64',
      '--windows',
      '3',
    ]);
    expect(quality.tokens).toBe(189);
    // At 8 bits the logits are off by 0.035 deviations, and the best two of 263 are 0.3 apart on average. So about
    // 7% of the tokens change places, give or take 2%.
    expect(quality.top1Agreement).toBeGreaterThan(0.87);

    const generate = [
      'generate',
      output,
      '--prompt',
      'Hi',
      '--max-tokens',
      '9',
      '--ignore-eos',
      '--temperature',
      '1',
      '--seed',
      '2',
    ];
    const { tokens, text } = json(generate);
    expect(tokens).toHaveLength(9);
    expect(lowbit(generate).stdout).toBe(`${text}\n`);
  });

  it('shows the instruction set under its cap', () => {
    expect(json(['doctor'], { LOWBIT_ISA: 'scalar' })).toMatchObject({
      isa: 'scalar',
      threads: 2,
      cuda: { available: false },
    });
    expect(lowbit(['doctor'], { LOWBIT_ISA: 'sse' }).stderr).toContain('one of scalar');
  });

  it('judges each benchmark row by a limit that it measured', () => {
    const { limits, rows } = json(['bench', '--formats', 'w4a8', '--rounds', '1']);
    expect(rows.map(({ format, m, n, k }) => [format, m, n, k])).toEqual(
      [1, 8, 512].map((m) => ['w4a8', m, 4096, 4096]),
    );
    expect(rows[2].fractionOfPeak).toBeCloseTo(
      (2 * 512 * 4096 ** 2) / rows[2].seconds / limits.int8OpsPerSecond,
      9,
    );
    expect(rows[0].fractionOfBandwidth).toBeCloseTo(
      (4096 * (2048 + 64 + 4)) / rows[0].seconds / limits.readBytesPerSecond,
      9,
    );
  });

  it.each([
    [['inspect', './no-such-folder'], 'no-such-folder'],
    [['quantize', './m', '-o', 'o', '--recipe', 'gtpq'], 'Did you mean "gptq"'],
    [['quantize', './m'], '--output'],
    [['generate', './m', '--prompt', 'a', '--max-tokens', 'many'], 'Expected a number'],
    [['generate', './m', '--prompt', 'a', '--device', 'cuda'], 'Use the device "cpu"'],
    [['doctor', '--threads', '0'], 'threads'],
    [['quantise'], 'quantize'],
  ])('fails on %j with the cause and no stack trace', (args, cause) => {
    const { status, stdout, stderr } = lowbit([...args, '--json']);
    expect([status, stdout]).toEqual([1, '']);
    expect(stderr).toContain(cause);
    expect(stderr).not.toMatch(/^\s+at /m);
  });

  it('shows the time remaining, and cleans up when interrupted', async () => {
    const output = newOutput();
    const child = spawn(process.execPath, [
      MAIN,
      'quantize',
      tinyModel('llama'),
      '-o',
      output,
      '--samples',
      '20000',
    ]);
    let progress = '';
    while (!progress.includes('left')) progress += (await once(child.stderr, 'data'))[0];
    child.kill('SIGINT');
    expect(progress).toMatch(/MB of memory and .* MB of disk[^]*% +\d.* left/);
    expect(progress).toMatch(/^[ -~\n]*$/);
    expect((await once(child, 'exit'))[0]).toBe(130);
    expect(readdirSync(dirname(output))).toEqual([]);
  });

  it('finishes a job whose standard error is closed', async () => {
    const output = newOutput();
    const child = spawn(process.execPath, [
      MAIN,
      'quantize',
      tinyModel('llama', { odd: 1 }),
      '-o',
      output,
      '--samples',
      '2',
    ]);
    child.stderr.destroy();
    expect((await once(child, 'exit'))[0]).toBe(0);
    expect(readdirSync(output)).toContain('config.json');
  });
});
