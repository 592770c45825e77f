import { join } from 'node:path';
import { defineConfig } from 'vitest/config';
import { ADDONS, BUILT } from './test/cuda/places.js';

// Whatever the addon and the machine have.
const CPU_ONLY = { CUDA_VISIBLE_DEVICES: '' };
const UNIT_TIMEOUT = 60_000 * Number(process.env.TEST_SLOWDOWN ?? 1);
const PATIENT = { testTimeout: 900_000, hookTimeout: 900_000 };

/** Tests of the CPU whose operations have CUDA kernels too. */
const SHARED_WITH_CUDA = [
  'test/kernels/{attention,blocks,elementwise,experts,hadamard,linear,lookup,matrices}.test.ts',
  'test/kernels/{minifloat,patches,recurrent,sampling,short-floats}.test.ts',
  'test/quantizers/pyramid.test.ts',
];

function cudaProject(name: string, env: Record<string, string>) {
  const include = ['test/cuda/*.test.ts', ...SHARED_WITH_CUDA];
  return {
    test: {
      name,
      include,
      env: { ...env, LOWBIT_CACHE: join(BUILT, 'cache') },
      globalSetup: 'test/cuda/toolchain.ts',
      ...PATIENT,
    },
  };
}

export default defineConfig({
  test: {
    maxWorkers: '100%',
    projects: [
      {
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: [
            'test/models/**',
            'test/browser/**',
            'test/workers/**',
            'test/install/**',
            'test/emulated/**',
            'test/cuda/**',
            'test/consumers/**',
            'test/sanitizers/**',
          ],
          env: CPU_ONLY,
          testTimeout: UNIT_TIMEOUT,
          hookTimeout: UNIT_TIMEOUT,
        },
      },
      ...['models', 'browser', 'workers', 'install', 'emulated', 'consumers', 'sanitizers'].map((name) => ({
        test: {
          name,
          include: [`test/${name}/*.test.ts`],
          env: CPU_ONLY,
          fileParallelism: false,
          globalSetup: name === 'install' ? 'test/install/pack.ts' : [],
          ...PATIENT,
        },
      })),
      cudaProject('cuda', {
        TEST_CUDA: 'interpreter',
        LOWBIT_PREBUILD: ADDONS.interpreted,
        LD_LIBRARY_PATH: BUILT,
        PTX_SHUFFLE: '1',
      }),
      cudaProject('gpu', { TEST_CUDA: 'gpu', LOWBIT_PREBUILD: ADDONS.released }),
    ],
  },
});
