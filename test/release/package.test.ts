import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import * as lowbit from '../../ts/index.js';
import { remembered } from '../support/remembered.js';
import { tempFolder } from '../support/temp.js';
import { variablesRead } from './environment.js';
import { recipeWith, refusalOf } from './recipes.js';
import { readJson, releases, ROOT, savedModelChecksums } from './records.js';

const scratch = tempFolder();
const refusalOfValue = remembered((preset, key, value) =>
  refusalOf(lowbit, recipeWith(preset, key, value), scratch),
);

it('tells a recipe that is refused from one that is taken', async () => {
  expect(await refusalOf(lowbit, recipeWith('rtn', 'weights.bits', 3), scratch)).toBeUndefined();
  expect(await refusalOf(lowbit, recipeWith('rtn', 'weights.bitz', 3), scratch)).toContain('bitz');
  expect(await refusalOf(lowbit, 'no-such-preset', scratch)).toContain('no-such-preset');
});

describe.each(releases())('the package of $version', (then) => {
  it('keeps its entry points', () => {
    const now = readJson(ROOT, 'package.json');
    expect(now).toMatchObject(then.package);
    for (const file of [...Object.values<string>(now.exports['.']), now.bin.lowbit])
      expect(existsSync(join(ROOT, file)), file).toBe(true);
  });

  it('keeps its functions and classes', () => {
    expect(Object.keys(lowbit)).toEqual(expect.arrayContaining(then.exports.values));
  });

  it.each<string>(then.presets)('keeps the preset %s', async (name) => {
    expect(await refusalOf(lowbit, name, scratch)).toBeUndefined();
    expect(await refusalOf(lowbit, { extends: name }, scratch)).toBeUndefined();
  });

  it('takes every value of every recipe key, on a preset that took it', async () => {
    const refused = [];
    for (const [key, byPreset] of Object.entries<Record<string, unknown[]>>(then.recipes))
      for (const [preset, values] of Object.entries(byPreset))
        for (const value of values) {
          const reason = await refusalOfValue(preset, key, value);
          if (reason) refused.push({ preset, key, value, reason });
        }
    expect(refused).toEqual([]);
  });

  it('keeps the names of the formats that it times', async () => {
    const signal = AbortSignal.abort();
    await expect(lowbit.benchmark({ formats: ['none'], signal })).rejects.toThrow('none');
    await expect(lowbit.benchmark({ formats: then.benchFormats, signal, threads: 1 })).rejects.toBe(
      signal.reason,
    );
  });

  it('reads the environment variables that its manual named', async () => {
    const read = await variablesRead(lowbit, scratch);
    expect(then.environment.filter((name) => !read.includes(name))).toEqual([]);
  });

  it('has its saved models as they were, one for each of its formats', () => {
    const now = savedModelChecksums(ROOT);
    expect(now).toMatchObject(then.savedModels);
    const formats = Object.values<string[]>(then.recipes['weights.format']).flat();
    const saved = Object.keys(then.savedModels).map((name) => name.replace(/-v\d+\.json$/, ''));
    expect(formats.filter((format) => !saved.includes(format))).toEqual(['float']);
  });
});
