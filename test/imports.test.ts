// The linter's check that imports point one way.
import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { tempFolder } from './support/temp.js';

it.each([
  ['pipeline/a.ts', "import { b } from '../io/b.js';\nimport { c } from './c.js';", ''],
  ['io/a.ts', "import type {\n  B,\n} from '../pipeline/b.js';", 'pipeline is not below io'],
  ['native/a.ts', "export { b } from '../inference/model.js';", 'inference is not below native'],
  ['common/errors.ts', "await import('../cli/main.js');", 'cli is not below common'],
  ['new/a.ts', '', 'has no place'],
])('%s with %j', (name, source, fault) => {
  const root = tempFolder();
  mkdirSync(dirname(join(root, name)), { recursive: true });
  writeFileSync(join(root, name), source);
  const script = join(import.meta.dirname, '../scripts/check-imports.js');
  const { status, stderr } = spawnSync(process.execPath, [script, root], { encoding: 'utf8' });
  expect([status, stderr]).toEqual([fault ? 1 : 0, expect.stringContaining(fault)]);
});
