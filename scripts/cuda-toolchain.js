import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { condaEnv, hasMicromamba } from './conda-env.js';
import { pythonEnv } from './python-env.js';

// What CUDA 12 compiles runs on the drivers of 12 and 13. PyPI has no nvcc before 13.
const TOOLKIT = [
  'cuda-version=12.9',
  'cuda-nvcc-tools',
  'cuda-nvcc-dev_linux-64',
  'cuda-nvvm-impl',
  'cuda-cudart-dev',
  'cuda-cuobjdump',
];

/** Installs CMake, the CUDA toolkit and, for the tests, CUTLASS's headers under .cache/, once. Returns where each is. */
export function cudaToolchain() {
  if (!hasMicromamba())
    throw new Error('The CUDA toolkit comes from conda-forge, which needs micromamba on the PATH.');
  const prefix = condaEnv('cuda-toolkit', ...TOOLKIT);
  const programs = pythonEnv('cuda', '--no-deps', 'cmake==4.5.1', 'nvidia-cutlass==4.2.0.0');
  const libraries = join(programs, '../lib');
  const packages = join(libraries, readdirSync(libraries)[0], 'site-packages');
  return {
    cmake: join(programs, 'cmake'),
    licence: join(prefix, 'LICENSE'),
    programs: join(prefix, 'bin'),
    toolkit: join(prefix, 'targets/x86_64-linux'),
    cutlass: join(packages, 'cutlass_library/source/include'),
  };
}
