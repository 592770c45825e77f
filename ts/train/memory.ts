import { megabytes } from '../common/display.js';
import { LowbitError } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import { type Architecture, wholeGraph } from '../runtime/graph.js';
import { residentBytes } from '../runtime/loaded-layer.js';
import { passesBytes } from './passes.js';
import type { Student } from './students.js';

function teacherBytes(teacher: Architecture, seqLen: number): number {
  const { graph, output } = wholeGraph(teacher);
  const logits = 2 ** Math.ceil(Math.log2(seqLen)) * output.width;
  return (
    sumOf(graph.layers(), residentBytes) + 4 * (logits + seqLen * graph.cachedValues() + graph.stateValues())
  );
}

/** Estimates the native memory of a job. Activations are recomputed only if they would not fit otherwise. */
export function planMemory(
  { stages, bytes }: Student,
  teacher: Architecture | undefined,
  { seqLen, batchSize }: { seqLen: number; batchSize: number },
  mostBytes: number,
): { memoryBytes: number; recomputed: boolean } {
  const fixed = bytes.memory + (teacher ? teacherBytes(teacher, seqLen) : 0);
  const [kept, least] = [false, true].map(
    (recomputes) => fixed + passesBytes(stages, batchSize * seqLen, recomputes),
  ) as [number, number];
  if (kept <= mostBytes) return { memoryBytes: kept, recomputed: false };
  if (least <= mostBytes) return { memoryBytes: least, recomputed: true };
  const [needed, allowed, ofWeights] = [least, mostBytes, fixed].map(megabytes);
  throw new LowbitError(
    'OUT_OF_MEMORY',
    `Training needs about ${needed}, and maxMemoryBytes allows ${allowed}. All but ${ofWeights} falls with a smaller batchSize or seqLen.`,
  );
}
