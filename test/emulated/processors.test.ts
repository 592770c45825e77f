// The real addon on emulated processors. Emulation shows results and illegal instructions, never speed.
import { execFile, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, describe, it } from 'vitest';
import fixtures from '../fixtures/tiny-logits.json';
import { auditInstructions } from '../native/instructions.js';
import { newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { largestGap, plainProduct, rangeOf, relativeError } from '../support/numbers.js';
import { TINY_PROMPT } from '../support/tiny-models.js';
import { buildForArm } from './arm-build.js';

const MODELS = ['llama', 'gpt2', 'gpt2-gelu', 'gpt2-relu', 'llama-f16', 'mistral'];
const folders = MODELS.map((name) => tinyModel(name));
const installed = (command: string) => spawnSync(command, ['--version']).status === 0;

async function runWorkload(command: string[], env = {}) {
  const WORKLOAD = JSON.stringify({
    prompt: TINY_PROMPT,
    text: readFileSync(SAMPLE_TEXT, 'utf8').slice(0, 250),
  });
  const args = [...command.slice(1), join(import.meta.dirname, 'workload.js'), newOutput(), ...folders];
  const options = { env: { ...process.env, LOWBIT_ISA: '', WORKLOAD, ...env }, maxBuffer: 2 ** 28 };
  return JSON.parse((await promisify(execFile)(command[0], args, options)).stdout);
}

describe('under qemu', { concurrent: true }, () => {
  const canCrossCompile = installed('qemu-aarch64') && installed('aarch64-linux-gnu-g++');
  let [native, arm]: any[] = [];

  beforeAll(async () => {
    native = await runWorkload([process.execPath]);
    if (canCrossCompile) arm = buildForArm();
  });

  it("ARM's dot product is used only inside its own namespace", ({ skip, expect }) => {
    skip(!canCrossCompile, 'qemu-user and g++-aarch64-linux-gnu are not installed');
    const addon = join(arm.env.LOWBIT_PREBUILD, 'build/Release/lowbit.node');
    expect(auditInstructions(addon, 'arm64', 'aarch64-linux-gnu-objdump')).toEqual({
      used: ['neon'],
      strays: [],
    });
  });

  it.for([
    { cpu: 'Nehalem', isa: 'scalar' },
    { cpu: 'Haswell', isa: 'avx2' },
    { cpu: 'neoverse-n1', isa: 'neon', isArm: true },
    { cpu: 'cortex-a72', isa: 'scalar', isArm: true },
  ])('$cpu runs the $isa kernels, with the right results', async ({ cpu, isa, isArm }, { skip, expect }) => {
    skip(!!isArm && !canCrossCompile, 'qemu-user and g++-aarch64-linux-gnu are not installed');
    skip(
      !isArm && !(process.arch === 'x64' && installed('qemu-x86_64')),
      'this is no x86 host with qemu-user',
    );
    const results = isArm
      ? await runWorkload(['qemu-aarch64', '-cpu', cpu, '-L', '/usr/aarch64-linux-gnu', arm.node], arm.env)
      : await runWorkload(['qemu-x86_64', '-cpu', cpu, process.execPath]);
    expect(results.isa).toBe(isa);

    results.products.forEach(({ name, sameCodes, x, weights, outputs }, index) => {
      const integers = name.endsWith('integer');
      const expected = plainProduct(x, weights);
      for (const output of outputs)
        expect(relativeError(output, expected.subarray(0, output.length)), name).toBeLessThan(
          integers ? 0.012 : 1e-5,
        );
      expect(relativeError(weights.data, native.products[index].weights.data), name).toBeLessThan(
        sameCodes ? 1e-3 : 0.3,
      );
      if (integers && sameCodes)
        expect(largestGap(outputs.flat(), native.products[index].outputs.flat()), name).toBe(0);
    });
    for (const { weights, output } of results.extremes) {
      expect(
        relativeError(
          output,
          [1, -1].flatMap((sign) => weights.map((weight) => sign * weight * 131_072)),
        ),
      ).toBeLessThan(1e-6);
    }
    expect(largestGap(results.rotations.flat(), native.rotations.flat())).toBe(0);

    expect(results.sampled).toBe(native.sampled);
    expect(results.minifloats).toEqual(native.minifloats);

    MODELS.forEach((name, index) => {
      const rows = fixtures[name].positions.flatMap((position) =>
        results.logits[index].slice(position * 263, (position + 1) * 263),
      );
      expect(largestGap(rows, fixtures[name].logits.flat()) / rangeOf(rows), name).toBeLessThan(1e-4);
    });
    expect(relativeError(results.losses, native.losses)).toBeLessThan(0.01);
    // Float sums round differently, which changes some codes but not the quality.
    results.divergences.forEach((divergence, index) =>
      expect(Math.abs(Math.log(divergence / native.divergences[index]))).toBeLessThan(0.3),
    );
  });
});
