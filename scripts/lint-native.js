// Runs clang-format and clang-tidy on the C++, and ruff on the Python. With --fix, it formats instead.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, parse } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { cudaToolchain } from './cuda-toolchain.js';
import { pythonEnv } from './python-env.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const tools = pythonEnv('linters', 'clang-format==23.1.5', 'clang-tidy==23.1.7', 'ruff==0.17.8');
const sources = ['lib', 'cpu', 'cuda', 'test/cuda', 'test/emulated']
  .flatMap((root) => readdirSync(root, { recursive: true }).map((name) => join(root, name)))
  .filter((name) => /\.(h|cc|cu|cuh)$/.test(name));

const FLAGS = [
  '-std=c++20',
  '-Wall',
  '-Wextra',
  '-Wswitch-enum',
  '-Wno-missing-field-initializers',
  '-I.',
  '-DNAPI_VERSION=8',
  '-DNAPI_CPP_EXCEPTIONS',
];
const formatOnly = process.argv.includes('--fix');
// CUDA's headers can be had for Linux alone. Its kernels are left to nvcc, which treats every warning as an error.
const tidiesCuda = process.platform === 'linux' && !formatOnly;
const HEADERS = [
  'node_modules/node-addon-api',
  join(dirname(dirname(process.execPath)), 'include/node'),
  ...(tidiesCuda ? [join(cudaToolchain().toolkit, 'include')] : []),
].map((folder) => `-isystem${folder}`);
// Needs the headers of g++-aarch64-linux-gnu.
const ISA_FLAGS = { neon: ['--target=aarch64-linux-gnu'], i8mm: ['--target=aarch64-linux-gnu'] };
// The checks take minutes on each copy of the kernels' templates. The scalar and AVX2 copies cover the source, so
// these get the compiler's warnings, and the checks only for their own primitives.
const REPEATS = ['avx512', 'avx512_rows', 'avx512bw', 'avxvnni', 'amx', 'neon', 'i8mm'];

function tidy(name, ...options) {
  // Alone, a header uses little of what it declares.
  const quiet = name.endsWith('.h') ? ['-xc++', '-Wno-pragma-once-outside-header', '-Wno-unused'] : [];
  const flags = [...FLAGS, ...quiet, ...HEADERS, ...(ISA_FLAGS[parse(name).name] ?? [])];
  return ['clang-tidy', '--quiet', ...options, name, '--', ...flags];
}

function tidyCommands(name) {
  if (!REPEATS.includes(parse(name).name)) return [tidy(name)];
  const warnings = tidy(name, '--checks=-*,clang-diagnostic-*,modernize-use-using');
  return name.includes('_rows') ? [warnings] : [warnings, tidy(`cpu/simd/${parse(name).name}.h`)];
}

const inUnity = ['cpu', 'lib/core', 'lib/addon']
  .map((folder) => readFileSync(join(folder, 'unity.cc'), 'utf8'))
  .join('');
const ruff = ['test', 'bench'];
const commands = [
  ['clang-format', ...(formatOnly ? ['-i'] : ['--dry-run', '--Werror']), ...sources],
  ['ruff', 'format', ...(formatOnly ? [] : ['--check']), ...ruff],
  ['ruff', 'check', ...ruff],
  ...sources
    .filter((name) => name.endsWith('.cc') && (name.includes('cuda') ? tidiesCuda : !formatOnly))
    .filter((name) => !inUnity.includes(`"${name}"`))
    // The longest come first.
    .toSorted((a, b) => b.includes('/isa/') - a.includes('/isa/'))
    .flatMap(tidyCommands),
];

async function work() {
  for (let command = commands.shift(); command; command = commands.shift()) {
    await promisify(execFile)(join(tools, command[0]), command.slice(1), { maxBuffer: 2 ** 28 }).catch(
      (error) => {
        console.error(error.stdout, error.stderr);
        process.exitCode = 1;
      },
    );
  }
}

await Promise.all(Array.from({ length: availableParallelism() }, work));
