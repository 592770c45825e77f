// TypeScript projects of each kind compile against the installed tarball, and run.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, inject, it } from 'vitest';
import { emptyProject, quantizeAndGenerate } from './projects.js';
import { ROOT, run } from './shell.js';

const PROGRAM = `
import { loadModel, quantizeTensor, LowbitError, type GeneratedToken } from 'lowbit';

async function use() {
  await using model = await loadModel('packed');
  await using tensor = await quantizeTensor({ data: new Float32Array(256).fill(1), shape: [2, 128] }, 'rtn');
  const pieces: GeneratedToken[] = [];
  for await (const piece of model.generate('Hi', { maxTokens: 6, ignoreEos: true })) pieces.push(piece);
  // @ts-expect-error: types that were not found would allow this.
  void model.nothing;
  tensor.dequantize();
  return { model, tensor, tokens: pieces.map((piece) => piece.token) };
}

const refuses = (call: () => unknown) =>
  Promise.resolve().then(call).then(() => false, (error) => error instanceof LowbitError);

void use().then(async ({ model, tensor, tokens }) => {
  const disposed = [await refuses(() => model.logits([1])), await refuses(() => tensor.dequantize())];
  console.log(JSON.stringify({ tokens, disposed }));
});
`;

const project = emptyProject();
const COMPILERS = { 5: join(project, 'node_modules/.bin/tsc'), 7: join(ROOT, 'node_modules/.bin/tsc') };
let tokens: number[];

beforeAll(() => {
  run(project, 'npm', 'install', '--ignore-scripts', inject('tarball'), 'typescript@5.9.3', '@types/node@20');
  tokens = quantizeAndGenerate(project);
});

it.each(
  [
    // TypeScript 7 has no node10.
    { version: 5, module: 'commonjs', moduleResolution: 'node10', file: 'program.ts' },
    { version: 5, module: 'node16', moduleResolution: 'node16', file: 'program.ts' },
    { version: 5, module: 'nodenext', moduleResolution: 'nodenext', file: 'program.ts' },
    { version: 7, module: 'commonjs', moduleResolution: 'bundler', file: 'program.ts' },
    { version: 7, module: 'node16', moduleResolution: 'node16', file: 'program.ts' },
    { version: 7, module: 'nodenext', moduleResolution: 'nodenext', file: 'program.ts' },
    { version: 7, module: 'nodenext', moduleResolution: 'nodenext', file: 'program.mts' },
  ].flatMap((setting) => [[], ['node']].map((types) => ({ ...setting, types }))),
)(
  'TypeScript $version compiles $file as $module, $moduleResolution, with the types $types',
  ({ version, file, ...options }) => {
    const compilerOptions = {
      ...options,
      target: 'es2022',
      strict: true,
      esModuleInterop: true,
      skipLibCheck: false,
    };
    writeFileSync(join(project, file), PROGRAM);
    writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files: [file] }));
    run(project, COMPILERS[version]);
    const compiled = join(project, file.replace(/ts$/, 'js'));
    expect(/require\(.lowbit.\)/.test(readFileSync(compiled, 'utf8'))).toBe(file === 'program.ts');
    expect(JSON.parse(run(project, process.execPath, compiled))).toEqual({ tokens, disposed: [true, true] });
  },
);
