// The most that a model's safetensors files can take, from shapes alone. A size budget rests on these being bounds.
import { sumOf } from '../common/numbers.js';
import { storedParts } from '../formats/packed-layer.js';
import { partBytes } from '../formats/shape.js';
import { FORMATS } from '../formats/table.js';
import { entryBytes, FILE_BYTES } from '../io/safetensors.js';
import { layoutFor } from '../recipes/layer-layout.js';
import type { LayerSettings } from '../recipes/schema.js';
import { type Layer, wholeGraph } from '../runtime/graph.js';
import { type Checkpointed, layerTensors, type ModelFiles, vectorTensors } from '../runtime/tensors.js';

export function layerBytes(model: ModelFiles, layer: Layer, settings: LayerSettings): number {
  const layout = layoutFor(settings, layer);
  if (!layout) return sumOf(layerTensors(model, layer), (info) => info.bytes + entryBytes(info));
  const { correction } = settings.afterwards;
  const parts = storedParts({
    ...layout,
    ...FORMATS[layout.format].largestShape?.(layout),
    ...(correction !== 'none' && { correction }),
  });
  return sumOf(
    parts,
    (part) => partBytes(part) + entryBytes({ ...part, name: `${layer.name}.${part.part}` }),
  );
}

/** Of the vectors, and of what each stage's file holds beside its tensors. */
export function otherBytes(model: Checkpointed): number {
  const vectors = vectorTensors(model, wholeGraph(model.architecture).graph);
  return (
    (model.architecture.depth + 2) * FILE_BYTES + sumOf(vectors, (info) => info.bytes + entryBytes(info))
  );
}

export function savedBytes(model: Checkpointed, settings: ReadonlyMap<string, LayerSettings>): number {
  const layers = wholeGraph(model.architecture).graph.layers();
  return otherBytes(model) + sumOf(layers, (layer) => layerBytes(model, layer, settings.get(layer.name)!));
}
