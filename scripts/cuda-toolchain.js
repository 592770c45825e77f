import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pythonEnv } from './python-env.js';

const PACKAGES = [
  'cmake==4.5.1',
  'nvidia-cuda-nvcc==13.0.88',
  'nvidia-cuda-runtime==13.0.96',
  'nvidia-cuda-cccl==13.0.85',
  'nvidia-cuda-crt==13.0.88',
  'nvidia-nvvm==13.0.88',
  'nvidia-cutlass==4.2.0.0',
];

/** Installs CMake, nvcc and CUTLASS's headers under .cache/, once. Returns where each is. */
export function cudaToolchain() {
  const programs = pythonEnv('cuda', '--no-deps', ...PACKAGES);
  const libraries = join(programs, '../lib');
  const packages = join(libraries, readdirSync(libraries)[0], 'site-packages');
  return {
    cmake: join(programs, 'cmake'),
    toolkit: join(packages, 'nvidia/cu13'),
    cutlass: join(packages, 'cutlass_library/source/include'),
  };
}
