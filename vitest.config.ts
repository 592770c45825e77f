import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    maxWorkers: '100%',
    projects: [
      {
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: ['test/models/**', 'test/install/**', 'test/emulated/**'],
          testTimeout: 60_000,
          hookTimeout: 60_000,
        },
      },
      ...['models', 'install', 'emulated'].map((name) => ({
        test: {
          name,
          include: [`test/${name}/*.test.ts`],
          fileParallelism: false,
          testTimeout: 900_000,
          hookTimeout: 900_000,
        },
      })),
    ],
  },
});
