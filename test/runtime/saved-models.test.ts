import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { FORMAT_VERSION } from '../../ts/formats/manifest.js';
import { FORMAT_NAMES } from '../../ts/formats/table.js';
import { describeOnEachIsa } from '../support/engines.js';
import { load } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { drawnPng } from '../support/tiny-pictures.js';

const PICTURE_RECORDS = join(import.meta.dirname, '../fixtures/saved-picture-models');
const RECORDS = join(import.meta.dirname, '../fixtures/saved-models');

it('has a saved model of the current version for each format', () => {
  expect(readdirSync(RECORDS)).toEqual(
    expect.arrayContaining(FORMAT_NAMES.map((name) => `${name}-v${FORMAT_VERSION}.json`)),
  );
});

// Instruction sets sum floats in different orders, which moves these logits by up to 25 roundings of 2^-24. On ARM,
// which did not record them, such a move may also tip a key or a value of the FP16 cache, by 2^-11 of itself.
const TOLERANCE = process.arch === 'x64' ? 2 ** -17 : 2 ** -11;

describeOnEachIsa('saved models', () => {
  it.each([RECORDS, PICTURE_RECORDS].flatMap((home) => readdirSync(home).map((name) => [name, home])))(
    '%s opens, and gives the logits that it gave when it was saved',
    async (name, home) => {
      const { files, ids, size, logits } = JSON.parse(readFileSync(join(home, name), 'utf8'));
      const folder = tempFolder();
      for (const [file, content] of Object.entries<string>(files))
        writeFileSync(join(folder, file), content, 'base64');
      const model = await load(folder, { threads: 1 });
      const found = ids ? await model.logits(ids) : (await model.classify([await drawnPng(size)]))[0];
      expect(relativeError(found, logits)).toBeLessThan(TOLERANCE);
    },
  );
});
