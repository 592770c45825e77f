// Writes every tiny model into FOLDER/<case>, and prints the cases and the prompt as JSON.
// Usage: node test/reference/write-tiny-models.mjs FOLDER

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

const root = fileURLToPath(new URL('../..', import.meta.url));
const folder = resolve(process.argv[2]);
const compiled = join(folder, '.compiled');

// Node 20 cannot import TypeScript.
const flags = ['--ignoreConfig', '--noCheck', '--module', 'nodenext', '--outDir', compiled];
execFileSync('npx', ['tsc', ...flags, 'test/support/tiny-models.ts'], { cwd: root });
writeFileSync(join(compiled, 'package.json'), '{ "type": "module" }');
const { TINY_MODELS, TINY_PROMPT, writeTinyModel } = await import(
  pathToFileURL(join(compiled, 'tiny-models.js'))
);

for (const [name, model] of Object.entries(TINY_MODELS)) writeTinyModel(join(folder, name), model);
console.log(JSON.stringify({ cases: Object.keys(TINY_MODELS), prompt: TINY_PROMPT }));
