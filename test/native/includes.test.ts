// The linter's check that C++ includes point one way.
import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';

it.each([
  ['lib/addon/jobs/a.cc', '#include <napi.h>\n#include "cpu/b.h"\n#include "lib/core/c.h"', ''],
  ['cuda/kernels/a.cu', '#include <cutlass/b.h>\n#include "cuda/c.h"\n#include "lib/core/d.h"', ''],
  ['cuda/a.cuh', '#include "cpu/b.h"', 'cpu is not below cuda'],
  ['cpu/a.cc', '#include <cuda/b.h>', 'cuda is not below cpu'],
  ['cpu/kernels/a.h', '#include "lib/core/../addon/b.h"', 'lib/addon is not below cpu'],
  ['lib/core/a.h', '#include <vector>\n#include "cpu/b.h"', 'cpu is not below lib/core'],
  ['lib/core/a.h', '#include <napi.h>', 'Node-API is not below lib/core'],
  ['lib/addon/a.cc', '#include "cuda/b.h"', 'cuda is not below lib/addon'],
  ['cuda/a.cc', '#include "../cpu/b.h"', 'by its path from the root'],
  ['lib/a.h', '', 'has no place'],
])('%s with %j', (name, source, fault) => {
  const root = tempFolder();
  mkdirSync(dirname(join(root, name)), { recursive: true });
  writeFileSync(join(root, name), source);
  const script = join(import.meta.dirname, '../../scripts/check-includes.js');
  const { status, stderr } = spawnSync(process.execPath, [script, root], { encoding: 'utf8' });
  expect([status, stderr]).toEqual([fault ? 1 : 0, expect.stringContaining(fault)]);
});
