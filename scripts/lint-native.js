// Runs clang-format and clang-tidy on the C++, and ruff on the Python. With --fix, it formats instead.
import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { cudaToolchain } from './cuda-toolchain.js';
import { pythonEnv } from './python-env.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const tools = pythonEnv('linters', 'clang-format==23.1.5', 'clang-tidy==23.1.7', 'ruff==0.17.8');
const sources = ['lib', 'cpu', 'cuda', 'test/cuda']
  .flatMap((root) => readdirSync(root, { recursive: true }).map((name) => join(root, name)))
  .filter((name) => /\.(h|cc|cu|cuh)$/.test(name));

const FLAGS = [
  '-std=c++20',
  '-Wall',
  '-Wextra',
  '-Wno-missing-field-initializers',
  '-I.',
  '-DNAPI_VERSION=8',
  '-DNAPI_CPP_EXCEPTIONS',
];
const formatOnly = process.argv.includes('--fix');
// The interpreter is declared by CUDA's headers, which can be had for Linux alone.
const tidiesInterpreter = process.platform === 'linux' && !formatOnly;
const HEADERS = [
  'node_modules/node-addon-api',
  join(dirname(dirname(process.execPath)), 'include/node'),
  ...(tidiesInterpreter ? [join(cudaToolchain().toolkit, 'include')] : []),
].map((folder) => `-isystem${folder}`);
const ISA_FLAGS = {
  'cpu/isa/avx2.cc': ['-march=haswell'],
  'cpu/isa/avx512.cc': ['-march=cascadelake'],
  // Needs the headers of g++-aarch64-linux-gnu.
  'cpu/isa/neon.cc': ['--target=aarch64-linux-gnu', '-march=armv8.2-a+dotprod'],
};

const ruff = ['test', 'bench'];
const commands = [
  ['clang-format', ...(formatOnly ? ['-i'] : ['--dry-run', '--Werror']), ...sources],
  ['ruff', 'format', ...(formatOnly ? [] : ['--check']), ...ruff],
  ['ruff', 'check', ...ruff],
  ...sources
    .filter((name) => name.endsWith('.cc') && (name.startsWith('test') ? tidiesInterpreter : !formatOnly))
    .map((name) => ['clang-tidy', '--quiet', name, '--', ...FLAGS, ...HEADERS, ...(ISA_FLAGS[name] ?? [])]),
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
