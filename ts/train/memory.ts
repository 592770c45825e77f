import { megabytes } from '../common/display.js';
import { LowbitError } from '../common/errors.js';
import { PACKED_DEPTH } from '../common/native-constants.js';
import type { Layer } from '../runtime/graph.js';
import { residentBytes } from '../runtime/parameters.js';
import type { Stage } from '../runtime/stage.js';
import { passesBytes } from './passes.js';
import { treatmentOf } from './trainable-recipe.js';
import { traineeBytes, type TraineeSource } from './trainee.js';

function trainedLayers({ graph, settings }: TraineeSource): Layer[] {
  return graph.layers().filter((layer) => treatmentOf(layer, settings.get(layer.name)!) !== 'frozen');
}

/** Of the saved state: each trained weight and its two moments. */
export function stateBytes(source: TraineeSource): number {
  return trainedLayers(source).reduce((sum, { outputs, inputs }) => sum + 12 * outputs * inputs, 0);
}

/** Estimates the native memory of a job. Activations are recomputed only if they would not fit otherwise. */
export function planMemory(
  source: TraineeSource,
  stages: readonly Stage[],
  { seqLen, batchSize, distils }: { seqLen: number; batchSize: number; distils: boolean },
  mostBytes: number,
): { memoryBytes: number; recomputed: boolean } {
  const layers = source.graph.layers();
  const trained = trainedLayers(source);
  const panels =
    4 * PACKED_DEPTH * trained.reduce((most, { outputs, inputs }) => Math.max(most, outputs + inputs), 0);
  const teacher = (): number => {
    const cached = source.graph.cachedValues();
    const logits = 2 ** Math.ceil(Math.log2(seqLen)) * stages.at(-1)!.output.width;
    return layers.reduce((sum, layer) => sum + residentBytes(layer), 4 * (logits + seqLen * cached));
  };
  const fixed = traineeBytes(source) + panels + (distils ? teacher() : 0);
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
