import { join } from 'node:path';

/** It holds the interpreter under the name of the CUDA runtime library. */
export const BUILT = join(import.meta.dirname, '../../.cache/cuda-tests');

/** Values for LOWBIT_PREBUILD. The two have the same objects, and link the runtime statically and as a shared library. */
export const ADDONS = { released: join(BUILT, 'released'), interpreted: join(BUILT, 'interpreted') };
