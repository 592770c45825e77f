// The real addon on emulated processors. Emulation shows results and illegal instructions, never speed.
import { spawnSync } from 'node:child_process';
import { beforeAll, describe, it } from 'vitest';
import { buildPortable } from '../../scripts/build-portable.js';
import { hasMicromamba } from '../../scripts/conda-env.js';
import { checkResults, runWorkload } from './results.js';
import { nodeOnOldGlibc } from './runtimes.js';

const installed = (command: string) => spawnSync(command, ['--version']).status === 0;

describe('under qemu', { concurrent: true }, () => {
  const canRunArm = process.arch === 'x64' && installed('qemu-aarch64') && hasMicromamba();
  let [native, arm]: any[] = [];

  beforeAll(async () => {
    native = await runWorkload([process.execPath]);
    // This is the file that `npm pack` ships.
    if (canRunArm)
      arm = {
        node: nodeOnOldGlibc('arm64'),
        env: { LOWBIT_PREBUILD: buildPortable({ arch: 'arm64', libc: 'glibc' }) },
      };
  });

  it.for([
    { cpu: 'Nehalem', isa: 'scalar' },
    { cpu: 'Haswell', isa: 'avx2' },
    { cpu: 'neoverse-n1', isa: 'neon', isArm: true },
    { cpu: 'max,pauth=off', isa: 'i8mm', isArm: true },
    { cpu: 'cortex-a72', isa: 'scalar', isArm: true },
  ])('$cpu runs the $isa kernels, with the right results', async ({ cpu, isa, isArm }, { skip, expect }) => {
    skip(!!isArm && !canRunArm, 'this is no x86 host with qemu-user and micromamba');
    skip(
      !isArm && !(process.arch === 'x64' && installed('qemu-x86_64')),
      'this is no x86 host with qemu-user',
    );
    const results = isArm
      ? await runWorkload(['qemu-aarch64', '-cpu', cpu, ...arm.node], arm.env)
      : await runWorkload(['qemu-x86_64', '-cpu', cpu, process.execPath]);
    expect(results.kernels).toBe(isa);
    checkResults(results, native, expect);
  });
});
