import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { FORMAT_VERSION } from '../../ts/formats/manifest.js';
import { FORMAT_NAMES } from '../../ts/formats/table.js';
import { load } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';

const RECORDS = join(import.meta.dirname, '../fixtures/saved-models');

it('has a saved model of the current version for each format', () => {
  expect(readdirSync(RECORDS)).toEqual(
    expect.arrayContaining(FORMAT_NAMES.map((name) => `${name}-v${FORMAT_VERSION}.json`)),
  );
});

it.each(readdirSync(RECORDS))(
  'opens %s, and gives the logits that it gave when it was saved',
  async (name) => {
    const { files, ids, logits } = JSON.parse(readFileSync(join(RECORDS, name), 'utf8'));
    const folder = tempFolder();
    for (const [file, content] of Object.entries<string>(files))
      writeFileSync(join(folder, file), content, 'base64');
    expect(relativeError(await (await load(folder)).logits(ids), logits)).toBeLessThan(5e-3);
  },
);
