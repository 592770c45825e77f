import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';
import { RECORDS, releases, ROOT } from './records.js';

it.each(releases())(
  'has types that a program written for $version compiles against',
  ({ version, exports }) => {
    const from = (...path: string[]) => JSON.stringify(join(...path));
    // The template makes the compiler's message spell out the paths.
    const check = (name: string, breaks: string) =>
      `export const _${name}: never = null! as \`\${${breaks}}\`;`;
    const lines = [
      `import type * as Then from ${from(RECORDS, version, 'index.js')};`,
      `import type * as Now from ${from(ROOT, 'dist/index.js')};`,
      `import type { Named, Value } from ${from(import.meta.dirname, 'breaks.js')};`,
      ...exports.values.map((name) =>
        check(name, `Value<typeof Then.${name}, typeof Now.${name}, '${name}'>`),
      ),
      ...exports.types.map((name) => check(name, `Named<Then.${name}, Now.${name}, '${name}'>`)),
    ];
    const folder = tempFolder();
    writeFileSync(join(folder, 'check.mts'), lines.join('\n'));
    const compilerOptions = {
      strict: true,
      noEmit: true,
      noErrorTruncation: true,
      module: 'nodenext',
      lib: ['es2023'],
      types: ['node'],
      typeRoots: [join(ROOT, 'node_modules/@types')],
    };
    writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: ['check.mts'] }));
    // Declarations are checked too, since a name that one of them lacks would stand for `any` and pass.
    const { status, stdout } = spawnSync(join(ROOT, 'node_modules/.bin/tsc'), ['-p', folder], {
      encoding: 'utf8',
    });
    expect({ status, stdout }).toEqual({ status: 0, stdout: '' });
  },
);
