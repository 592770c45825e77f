import { LowbitError } from '../errors.js';
import { residentBytes } from '../runtime/parameters.js';
import type { Stage } from '../runtime/stage.js';
import { passesBytes } from './passes.js';
import { traineeBytes, type TraineeSource } from './trainee.js';

/** The depth of the panels that cpu/linear_algebra.cc packs of both operands. */
const PACKED_DEPTH = 256;

/** Estimates the native memory of a job. Activations are recomputed only if they would not fit otherwise. */
export function planMemory(
  source: TraineeSource,
  stages: readonly Stage[],
  { seqLen, batchSize, distils }: { seqLen: number; batchSize: number; distils: boolean },
  mostBytes: number,
): { memoryBytes: number; recomputed: boolean } {
  const layers = source.graph.layers();
  const trained = layers.filter(
    ({ name, role }) => role === 'block' || source.settings.get(name)!.weights.format === 'float',
  );
  const panels =
    4 * PACKED_DEPTH * trained.reduce((most, { outputs, inputs }) => Math.max(most, outputs + inputs), 0);
  const teacher = (): number => {
    const cached = source.graph.nodes.reduce(
      (sum, node) => sum + (node.kind === 'attention' ? 2 * node.operands[1]!.width : 0),
      0,
    );
    const logits = 2 ** Math.ceil(Math.log2(seqLen)) * stages.at(-1)!.output.width;
    return layers.reduce((sum, layer) => sum + residentBytes(layer), 4 * (logits + seqLen * cached));
  };
  const fixed = traineeBytes(source) + panels + (distils ? teacher() : 0);
  const [kept, least] = [false, true].map(
    (recomputes) => fixed + passesBytes(stages, batchSize * seqLen, recomputes),
  ) as [number, number];
  if (kept <= mostBytes) return { memoryBytes: kept, recomputed: false };
  if (least <= mostBytes) return { memoryBytes: least, recomputed: true };
  const [needed, allowed, ofWeights] = [least, mostBytes, fixed].map(
    (bytes) => `${(bytes / 1e6).toFixed(1)} MB`,
  );
  throw new LowbitError(
    'OUT_OF_MEMORY',
    `Training needs about ${needed}, and maxMemoryBytes allows ${allowed}. All but ${ofWeights} falls with a smaller batchSize or seqLen.`,
  );
}
