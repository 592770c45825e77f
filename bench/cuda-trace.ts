// Reads the file that PTX_TRACE names, in which the interpreter logs the calls to the device and counts each kernel's work.
import { readFileSync } from 'node:fs';

/** test/cuda/interpreter/counters.h defines them. */
export interface KernelCounts {
  name: string;
  blocks: number;
  threads: number;
  dynamicBytes: number;
  readBytes: number;
  writtenBytes: number;
  sectorRequests: number;
  fetchedSectors: number;
  fetchedBytes: number;
  widelyFetchedBytes: number;
  localBytes: number;
  sharedPasses: number;
  bankConflicts: number;
  tensorInstructions: number;
  multiplications: number;
  otherInstructions: number;
}

export interface Trace {
  lines: string[];
  kernels: KernelCounts[];
  /** Outside graphs. */
  launches: string[];
  /** The kernels in each graph that was launched. */
  graphs: number[];
  /** Of a graph's nodes. */
  updates: string[];
  /** The bytes of each. */
  uploads: number[];
  downloads: number[];
  allocations: number[];
  waits: number;
}

export function readTrace(file: string): Trace {
  const lines = readFileSync(file, 'utf8').trim().split('\n');
  const all = (kind: string): string[] =>
    lines.filter((line) => line.split(' ')[0] === kind).map((line) => line.slice(kind.length + 1));
  return {
    lines,
    kernels: all('counts').map((text) => JSON.parse(text)),
    launches: all('launch'),
    graphs: all('graph').map(Number),
    updates: all('update'),
    uploads: all('upload').map(Number),
    downloads: all('download').map(Number),
    allocations: all('allocate').map(Number),
    waits: all('wait').length,
  };
}
