// What Linux says of the processors that this process may use. Elsewhere, all count as equal cores of one node.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readOrEmpty } from './cpu-count.js';

export interface NumaNode {
  id: number;
  cpus: Int32Array;
}

/** Below this, a core's second thread still adds to what memory delivers. */
const FEWEST_CORES = 4;

/** A core with less of the best one's capacity would hold every barrier up. */
const LEAST_CAPACITY = 0.6;

/** Such as `0-3,8`. */
function cpusIn(list: string): number[] {
  return [...list.matchAll(/(\d{1,4})(?:-(\d{1,4}))?/g)].flatMap(([, first, last = first]) =>
    Array.from({ length: Number(last) - Number(first) + 1 }, (_, at) => Number(first) + at),
  );
}

function allowedCpus(root: string): number[] {
  return cpusIn(/^Cpus_allowed_list:(.*)$/m.exec(readOrEmpty(join(root, 'proc/self/status')))?.[1] ?? '');
}

function countFastCores(root: string): number {
  const allowed = allowedCpus(root);
  const read = (cpu: number, name: string): string =>
    readOrEmpty(join(root, `sys/devices/system/cpu/cpu${cpu}`, name)).trim();
  const efficient = new Set(cpusIn(readOrEmpty(join(root, 'sys/devices/cpu_atom/cpus'))));
  const capacities = allowed.map((cpu) => Number(read(cpu, 'cpu_capacity')));
  const least = LEAST_CAPACITY * Math.max(...capacities);
  const fast = allowed.filter((cpu, at) => !efficient.has(cpu) && capacities[at]! >= least);
  const counts = [fast, allowed].map(
    (cpus) => new Set(cpus.map((cpu) => read(cpu, 'topology/thread_siblings_list') || cpu)).size,
  );
  return counts.find((count) => count >= FEWEST_CORES) ?? Infinity;
}

let ofThisMachine: number | undefined;

/** Without a core's further threads, and without efficiency cores. Infinite where too few would be left to choose. */
export function fastCores(root?: string): number {
  return root ? countFastCores(root) : (ofThisMachine ??= countFastCores('/'));
}

/** The nodes that so many threads should keep to, in equal shares. None if one node holds them, or the nodes differ. */
export function numaNodes(threads: number, root = '/'): NumaNode[] {
  const folder = join(root, 'sys/devices/system/node');
  if (!/[-,]/.test(readOrEmpty(join(folder, 'online')))) return [];
  const allowed = new Set(allowedCpus(root));
  const nodes = readdirSync(folder)
    .filter((name) => /^node\d+$/.test(name))
    .map((name) => ({
      id: Number(name.slice(4)),
      cpus: Int32Array.from(cpusIn(readOrEmpty(join(folder, name, 'cpulist')))).filter((cpu) =>
        allowed.has(cpu),
      ),
    }))
    .filter(({ cpus }) => cpus.length > 0)
    .toSorted((a, b) => a.id - b.id);
  const share = Math.ceil(threads / nodes.length);
  const fitsOne = threads <= Math.min(fastCores(root), allowed.size) / nodes.length;
  return nodes.length < 2 || fitsOne || nodes.some(({ cpus }) => cpus.length < share) ? [] : nodes;
}
