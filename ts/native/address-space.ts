import { readOrEmpty } from './cpu-count.js';

/** Each limit's name in /proc/self/limits, and that of what counts against it in /proc/self/status. */
const KINDS = [
  ['Max address space', 'VmSize'],
  ['Max data size', 'VmData'],
] as const;

/** What `ulimit -v` and `ulimit -d` still let this process map. Pages count against them before they are touched. */
export function freeAddressSpace(): number {
  const [limits, status] = [readOrEmpty('/proc/self/limits'), readOrEmpty('/proc/self/status')];
  const left = KINDS.map(([limit, used]) => {
    const allowed = new RegExp(`^${limit} +(\\d+)`, 'm').exec(limits)?.[1] ?? Infinity;
    const kibibytes = new RegExp(`^${used}:\\s+(\\d+)`, 'm').exec(status)?.[1] ?? 0;
    return Number(allowed) - 1024 * Number(kibibytes);
  });
  return Math.max(0, Math.min(...left));
}
