// What each release promised, as test/reference/release.ts recorded it.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

export const ROOT = join(import.meta.dirname, '../..');
export const RECORDS = join(ROOT, 'test/fixtures/releases');

export function readJson(...path: string[]) {
  return JSON.parse(readFileSync(join(...path), 'utf8'));
}

export function releases() {
  return readdirSync(RECORDS).map((version) => ({ version, ...readJson(RECORDS, version, 'record.json') }));
}

export function savedModelChecksums(root: string) {
  const folder = join(root, 'test/fixtures/saved-models');
  const checksum = (name: string) =>
    createHash('sha256')
      .update(readFileSync(join(folder, name)))
      .digest('hex');
  return Object.fromEntries(readdirSync(folder).map((name) => [name, checksum(name)]));
}
