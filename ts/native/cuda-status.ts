// Whether the GPU may be used. On first use of a GPU, driver and build, a process of its own compares each family of
// kernels with the CPU. A kernel that hangs or faults there takes nothing else with it.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { cacheFolder } from '../common/cache-folder.js';
import { VERSION } from '../common/version.js';
import { addonPath } from './addon-file.js';
import { addon, type CudaStatus, type SelfCheck } from './addon.js';

/** A GPU that is newer than the build has its driver compile the kernels first. */
const LONGEST_CHECK_MS = 180_000;

let known: CudaStatus | undefined;

function recordOf(device: CudaStatus): string {
  const { size, mtimeMs } = statSync(addonPath());
  // The module's own version changes with every update of the driver.
  const driver = attempt(() => readFileSync('/proc/driver/nvidia/version', 'utf8'));
  const key = createHash('sha256').update(JSON.stringify([device, driver, VERSION, size, mtimeMs]));
  return join(cacheFolder(), `${key.digest('hex')}.self-check`);
}

/** The record only saves time, so a file that cannot be read or written is no error. */
function attempt<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

function parse(text: string): SelfCheck | undefined {
  const { passed, failed, seconds } = JSON.parse(text);
  return Array.isArray(passed) && Array.isArray(failed) ? { passed, failed, seconds } : undefined;
}

/** A string says why it did not finish. That may pass, as a lack of memory does, and so is not recorded. */
function selfCheck(device: CudaStatus): SelfCheck | string {
  const record = recordOf(device);
  const recorded = attempt(() => parse(readFileSync(record, 'utf8')));
  if (recorded) return recorded;
  const script = createRequire(import.meta.url).resolve('#self-check');
  const { stdout, stderr, error, signal } = spawnSync(process.execPath, [script], {
    encoding: 'utf8',
    timeout: LONGEST_CHECK_MS,
    killSignal: 'SIGKILL',
  });
  const result = attempt(() => parse(stdout));
  if (!result) return error?.message ?? signal ?? stderr.trim().split('\n').at(-1)!;
  attempt(() => {
    mkdirSync(dirname(record), { recursive: true });
    writeFileSync(record, stdout);
  });
  return result;
}

function examine(): CudaStatus {
  const device = addon().describeDevice();
  if (!device.available) return device;
  const check = selfCheck(device);
  if (typeof check === 'string')
    return {
      ...device,
      available: false,
      reason: `The self-check of ${device.name} did not finish: ${check}`,
    };
  if (check.failed.length === 0) return { ...device, selfCheck: check };
  const reason = `${device.name} failed the self-check for: ${check.failed.join(', ')}.`;
  return { ...device, available: false, reason, selfCheck: check };
}

export function cudaStatus(): CudaStatus {
  return (known ??= examine());
}

/** For the self-check's own process. */
export function skipSelfCheck(): void {
  known = addon().describeDevice();
}
