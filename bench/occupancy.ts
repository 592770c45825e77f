// What the assembler gave each CUDA kernel, and how many warps of it a multiprocessor then holds.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

export interface Resources {
  /** Of a thread. */
  registers: number;
  /** Declared in the kernel. A launch may add more. */
  sharedBytes: number;
}

/** Of a multiprocessor, from NVIDIA's programming guide. Each has 65,536 registers, in four partitions. */
const LIMITS: Record<string, { warps: number; blocks: number; sharedKib: number }> = {
  80: { warps: 64, blocks: 32, sharedKib: 164 },
  89: { warps: 48, blocks: 24, sharedKib: 100 },
  90: { warps: 64, blocks: 32, sharedKib: 228 },
};

/** By mangled name, as ptxas recorded them in the addon. */
export function resourcesIn(addon: string, architecture: string): Map<string, Resources> {
  const cuobjdump = join(import.meta.dirname, '../.cache/cuda-toolkit/bin/cuobjdump');
  const listing = execFileSync(cuobjdump, ['--dump-resource-usage', '-arch', `sm_${architecture}`, addon], {
    encoding: 'utf8',
  });
  const functions = [...listing.matchAll(/Function (\S+):\s+REG:(\d+) STACK:\d+ SHARED:(\d+)/g)];
  return new Map(
    functions.map(([, name, registers, shared]) => [
      name!,
      { registers: Number(registers), sharedBytes: Number(shared) },
    ]),
  );
}

/** Warps take registers in units of 256, and the system keeps 1 KiB of shared memory for each block. */
export function occupancyOf(
  { registers, sharedBytes }: Resources,
  { threads, dynamicBytes }: { threads: number; dynamicBytes: number },
  architecture: string,
): number {
  const limits = LIMITS[architecture]!;
  const warps = Math.ceil(threads / 32);
  const byRegisters = 4 * Math.floor(16_384 / (256 * Math.ceil(registers / 8)));
  const byShared = (1024 * limits.sharedKib) / (sharedBytes + dynamicBytes + 1024);
  return warps * Math.floor(Math.min(limits.blocks, byShared, Math.min(limits.warps, byRegisters) / warps));
}
