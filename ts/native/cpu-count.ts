import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';

export function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The CPUs' worth of time that one control group allows, in version 2's spelling or version 1's. */
function quotaOf(folder: string): number {
  const unified = readOrEmpty(join(folder, 'cpu.max')).split(' ');
  const [quota, period] =
    unified.length === 2
      ? unified
      : ['cpu.cfs_quota_us', 'cpu.cfs_period_us'].map((name) => readOrEmpty(join(folder, name)));
  const cpus = Number(quota) / Number(period);
  return cpus > 0 ? cpus : Infinity;
}

/** The tightest CPU quota on this process's control groups and their parents. */
export function cpuQuota(root = '/'): number {
  let tightest = Infinity;
  for (const line of readOrEmpty(join(root, 'proc/self/cgroup')).split('\n')) {
    const [, controllers, group] = /^\d+:([^:]*):(\/.*)$/.exec(line) ?? [];
    if (group === undefined || (controllers !== '' && !controllers!.split(',').includes('cpu'))) continue;
    for (let path = group; ; path = dirname(path)) {
      tightest = Math.min(
        tightest,
        quotaOf(join(root, 'sys/fs/cgroup', controllers === '' ? '' : 'cpu', path)),
      );
      if (path === '/') break;
    }
  }
  return tightest;
}

/** A quota is rounded down: threads that overrun it are all paused until the next period. */
export function usableCpus(root = '/'): number {
  return Math.max(1, Math.min(availableParallelism(), Math.floor(cpuQuota(root))));
}
