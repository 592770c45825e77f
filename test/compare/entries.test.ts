import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { compare, evaluate, inspect } from '../../ts/index.js';
import { CALIBRATION, compareTiny } from '../support/comparisons.js';
import { expectFailure } from '../support/failure.js';
import { contents, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { QUESTIONS } from '../support/questions.js';
import { tempFolder } from '../support/temp.js';

const model = tinyModel('llama');
const ROTATED = { extends: 'rtn', rotation: { stream: true, heads: true } };

function untimed({
  recipe: _name,
  folder: _folder,
  tokensPerSecond: _rate,
  promptTokensPerSecond: _prompt,
  quantizeSeconds: _time,
  ...rest
}) {
  return rest;
}

describe("compare's entries", () => {
  it('measures a finished model as it does the recipe that made it, and leaves it alone', async () => {
    const { output } = await quantizeTiny(model, { ...CALIBRATION, recipe: ROTATED, seed: 3 });
    const before = contents(output);
    const [finished, made] = (await compareTiny(model, [output, ROTATED], { seed: 3 })).rows;
    expect(untimed(finished)).toEqual(untimed(made));
    expect(finished).toMatchObject({ recipe: output, folder: output, quantizeSeconds: 0 });
    expect(contents(output)).toEqual(before);
  });

  it('refuses folders that it cannot compare, and options that apply to no entry', async () => {
    const { output } = await quantizeTiny(model, { recipe: 'rtn' });
    await expectFailure(
      compareTiny(tinyModel('llama-head-dim'), ['rtn', output]),
      'INVALID_ARGUMENT',
      'was not made from',
    );
    await expectFailure(compareTiny(model, ['rtn', model]), 'INVALID_ARGUMENT', 'a float one');
    await expectFailure(compareTiny(model, [output]), 'INVALID_ARGUMENT', '"calibration" cannot apply');
    await expectFailure(
      compareTiny(model, ['rtn'], { limit: 1 }),
      'INVALID_ARGUMENT',
      '"limit" cannot apply',
    );
    const alone = await compare({
      model,
      recipes: [output],
      text: SAMPLE_TEXT,
      windows: 1,
      threads: 1,
      output: newOutput(),
    });
    expect(alone.rows[0].klDivergence).toBeGreaterThan(0);
  });

  it('keeps what quantize would write, under names that are safe and distinct', async () => {
    const [keep, file] = [newOutput(), join(tempFolder(), '..RTN.json')];
    writeFileSync(file, '{"extends": "rtn", "weights": {"bits": 3}}');
    const { rows } = await compareTiny(model, ['rtn', file, ROTATED], { keep });
    expect(rows.map(({ folder }) => folder)).toEqual(
      ['rtn', 'RTN-2', 'recipe-3'].map((name) => join(keep, name)),
    );
    expect(readdirSync(keep)).toHaveLength(3);
    expect(contents(rows[1].folder)).toEqual(
      contents((await quantizeTiny(model, { ...CALIBRATION, recipe: file })).output),
    );
  });

  it('refuses a kept folder that is taken, before any work', async () => {
    const keep = tempFolder();
    mkdirSync(join(keep, 'gptq'));
    writeFileSync(join(keep, 'gptq/config.json'), 'mine');
    await expectFailure(compareTiny(model, ['rtn', 'gptq'], { keep }), 'OUTPUT_EXISTS', 'gptq is not empty');
    expect([readdirSync(keep), readFileSync(join(keep, 'gptq/config.json'), 'utf8')]).toEqual([
      ['gptq'],
      'mine',
    ]);
  });

  it('takes up the models that a stopped run kept, and makes again one that is gone', async () => {
    const options = { keep: newOutput(), output: newOutput() };
    const controller = new AbortController();
    const stop = ({ entry, stage }) =>
      entry === 'gptq' && stage === 'evaluate' && controller.abort(new Error('enough'));
    await expect(
      compareTiny(model, ['rtn', 'gptq'], { ...options, onProgress: stop, signal: controller.signal }),
    ).rejects.toThrow('enough');
    rmSync(join(options.keep, 'rtn'), { recursive: true });
    const worked = new Set();
    const onProgress = ({ entry, stage }) =>
      ['quantize', 'evaluate'].includes(stage) && worked.add(`${stage} ${entry}`);
    await compareTiny(model, ['rtn', 'gptq'], { ...options, onProgress });
    expect([...worked]).toEqual(['quantize rtn', 'evaluate gptq']);
    expect(readdirSync(options.keep).toSorted()).toEqual(['gptq', 'rtn']);
  });

  it('shows accuracy as evaluate gives it', async () => {
    const { rows, reference, questions, output } = await compareTiny(model, ['rtn'], {
      bits: 2,
      choices: QUESTIONS,
      limit: 12,
      keep: newOutput(),
    });
    const alone = await evaluate({ model: rows[0].folder, reference: model, choices: QUESTIONS, limit: 12 });
    const { accuracy, normalizedAccuracy, standardError, changedAnswers } = alone;
    expect(rows[0]).toMatchObject({ accuracy, normalizedAccuracy, standardError, changedAnswers });
    expect({ ...reference, questions }).toMatchObject({
      normalizedAccuracy: alone.referenceNormalizedAccuracy,
      changedAnswers: 0,
      questions: 12,
    });
    expect(readFileSync(output, 'utf8')).toContain(
      `${(100 * accuracy).toFixed(1)}% ± ${(100 * standardError).toFixed(1)}`,
    );
  });

  it('names each entry in its progress, and counts the float model in its memory', async () => {
    // Deep enough that all the float layers outweigh the one that is being solved.
    const deep = tinyModel('llama', { num_hidden_layers: 24 });
    const [reports, ofQuantize] = [[], []];
    const { rows } = await compareTiny(deep, ['rtn'], {
      context: 16,
      onProgress: (report) => reports.push(report),
    });
    await quantizeTiny(deep, {
      ...CALIBRATION,
      recipe: 'rtn',
      onProgress: (report) => ofQuantize.push(report),
    });
    expect([...new Set(reports.map(({ entry }) => entry))]).toEqual(['rtn', 'float model']);
    const [compared, quantized] = [reports, ofQuantize].map(
      (all) => all.find((report) => report.memoryBytes).memoryBytes,
    );
    const bothModels = (await inspect(deep)).residentBytes + rows[0].residentBytes;
    expect((compared - quantized) / bothModels).toBeGreaterThan(0.8);
    expect((compared - quantized) / bothModels).toBeLessThan(1.3);
  });
});
