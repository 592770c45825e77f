import { execFileSync } from 'node:child_process';
import { existsSync, symlinkSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cudaToolchain } from './cuda-toolchain.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Links what node-gyp has built with the CUDA back end. Returns the path of the addon. */
export function buildCuda(folder, ...definitions) {
  const { cmake, toolkit, cutlass } = cudaToolchain();
  // The wheels lack two links that a system's toolkit has.
  for (const [link, target] of [
    ['lib64', 'lib'],
    ['lib/libcudart.so', 'libcudart.so.13'],
  ]) {
    if (!existsSync(join(toolkit, link))) symlinkSync(target, join(toolkit, link));
  }
  const settings = [`CMAKE_CUDA_COMPILER=${toolkit}/bin/nvcc`, `CUTLASS_INCLUDE=${cutlass}`, ...definitions];
  const options = [
    '--out',
    folder,
    '--cmake-path',
    cmake,
    '--parallel',
    `${availableParallelism()}`,
    '--log-level',
    'error',
  ];
  execFileSync(
    join(ROOT, 'node_modules/.bin/cmake-js'),
    ['build', ...options, ...settings.map((setting) => `--CD${setting}`)],
    { cwd: ROOT, stdio: ['ignore', 2, 2] },
  );
  return join(folder, 'Release/lowbit.node');
}
