import { execFileSync } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cudaToolchain } from './cuda-toolchain.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Links what node-gyp has built with the CUDA back end. Returns the path of the addon. */
export function buildCuda(folder, ...definitions) {
  const { cmake, programs } = cudaToolchain();
  // LOWBIT_CUDA_ARCHITECTURES names fewer, such as `80;90`, since each takes half a minute to assemble.
  const architectures = process.env.LOWBIT_CUDA_ARCHITECTURES ?? '80;89;90;100;120';
  const settings = [`CMAKE_CUDA_COMPILER=${programs}/nvcc`, `ARCHITECTURES=${architectures}`, ...definitions];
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
  // `build` alone would keep an earlier run's settings.
  for (const command of ['configure', 'build']) {
    const all = [command, ...options, ...settings.map((setting) => `--CD${setting}`)];
    execFileSync(join(ROOT, 'node_modules/.bin/cmake-js'), all, { cwd: ROOT, stdio: ['ignore', 2, 2] });
  }
  return join(folder, 'Release/lowbit.node');
}
