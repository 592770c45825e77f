// The memory in which an entry is measured: its model and the float one run side by side.
import { megabytes } from '../common/display.js';
import { LowbitError } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import { PASS_TOKENS } from '../eval/text.js';
import { measureModel } from '../models/inspect.js';
import type { OpenedModel } from '../models/open.js';
import { usableMemory } from '../native/memory.js';
import { PROCESS_BYTES } from '../pipeline/estimate.js';
import { layoutFor } from '../recipes/layer-layout.js';
import { wholeGraph } from '../runtime/graph.js';
import { residentBytes } from '../runtime/loaded-layer.js';
import type { Entry } from './entries.js';

function packedBytes(entry: Entry): number {
  if ('finished' in entry) return measureModel(entry.finished).residentBytes;
  const { plan, model, settings } = entry.request;
  const layers = wholeGraph(model.architecture).graph.layers();
  return (
    plan?.bytes ??
    sumOf(layers, (layer) => residentBytes(layoutFor(settings.get(layer.name)!, layer) ?? layer))
  );
}

/** Refuses what the machine cannot hold. `window` is in tokens. */
export function measuringBytes(entry: Entry, source: OpenedModel, window: number): number {
  const { graph, output } = wholeGraph(source.architecture);
  // The float model's cache has 4 bytes for a value, and the other's about 2. Each has its own logits.
  const working = 6 * window * graph.cachedValues() + 8 * Math.min(window, PASS_TOKENS) * output.width;
  const bytes = PROCESS_BYTES + measureModel(source).residentBytes + packedBytes(entry) + working;
  if (bytes <= usableMemory()) return bytes;
  throw new LowbitError(
    'OUT_OF_MEMORY',
    `Measuring ${entry.name} beside the float model needs about ${megabytes(bytes)} of memory, and there are ` +
      `${megabytes(usableMemory())}. Quantize it, and evaluate it without a reference.`,
  );
}
