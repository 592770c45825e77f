// Code that any processor may reach holds only the baseline's instructions, whichever copy the linker keeps.
import { execFileSync } from 'node:child_process';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { tempFolder } from '../support/temp.js';
import { auditInstructions } from './instructions.js';

const ROOT = join(import.meta.dirname, '../..');
const BUILT = join(ROOT, 'build/Release');

it('the addon uses each extension only inside its own namespace', () => {
  expect(auditInstructions(join(BUILT, 'lowbit.node'))).toEqual({
    used: process.arch === 'x64' ? ['amx', 'avx2', 'avx512', 'vnni'] : ['i8mm', 'neon'],
    strays: [],
  });
});

it('so do the copies that the linker dropped', () => {
  const folder = join(BUILT, 'obj.target/core/cpu/isa');
  const objects = readdirSync(folder).filter((name) => name.endsWith('.o'));
  expect(objects.length).toBeGreaterThan(1);
  expect(objects.flatMap((name) => auditInstructions(join(folder, name)).strays)).toEqual([]);
});

describe.runIf(process.arch === 'x64')('a kernel that calls shared functions, with nothing inlined', () => {
  const KERNEL = `
    #include "cpu/simd/avx512.h"
    #include <algorithm>
    #include "lib/core/plan.h"
    LOWBIT_BEGIN_ISA
    void kernel(const Quantizer& quantizer, float magnitude, Floats& values) {
      values *= std::max(quantizer.scaleFor(magnitude), 1.0F);
    }
    LOWBIT_END_ISA`;

  function audit(...flags: string[]) {
    const [source, object] = ['kernel.cc', 'kernel.o'].map((name) => join(tempFolder(), name));
    writeFileSync(source, KERNEL);
    execFileSync('c++', ['-std=c++20', '-O0', `-I${ROOT}`, ...flags, '-c', source, '-o', object]);
    return auditInstructions(object);
  }

  it('leaves them to the baseline', () => {
    expect(audit()).toEqual({ used: ['avx2', 'avx512'], strays: [] });
  });

  it("is caught if a compiler flag reaches them, the standard library's too", () => {
    expect(audit('-mavx512f').strays).toEqual(
      expect.arrayContaining([expect.stringContaining('scaleFor'), expect.stringContaining('3maxIf')]),
    );
  });
});
