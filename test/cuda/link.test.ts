import { join } from 'node:path';
import { expect, it } from 'vitest';
import { auditInstructions } from '../native/instructions.js';
import { ADDONS } from './places.js';

// The copy with the shared runtime, which holds none of NVIDIA's code.
it("CMake's link uses each extension only inside its own namespace", () => {
  const { used, strays } = auditInstructions(join(ADDONS.interpreted, 'build/Release/lowbit.node'));
  expect(used).not.toEqual([]);
  expect(strays).toEqual([]);
});
