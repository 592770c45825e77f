import { FORMAT_VERSION, type Manifest } from '../formats/manifest.js';
import { type Encoding, type PackedLayer, storedParts } from '../formats/packed-layer.js';
import type { CheckpointWriter, TensorSource } from '../io/checkpoint-writer.js';
import type { Engine } from '../native/engine.js';
import { type Bytes, withScope } from '../native/memory.js';
import { ownLayers, type Stage } from '../runtime/stage.js';
import {
  checkFinite,
  layerTensors,
  type ModelFiles,
  ownVectorTensors,
  readBytes,
} from '../runtime/tensors.js';
import type { ResolvedRecipe } from '../recipes/presets.js';

/** What a manifest says of the tensors that were written. */
export type Encodings = Pick<Manifest, 'layers' | 'attention' | 'kv_clips' | 'rotation'>;

export function tensorSource(
  info: { name: string; dtype: string; shape: readonly number[] },
  bytes: Bytes,
): TensorSource {
  return {
    name: info.name,
    dtype: info.dtype as TensorSource['dtype'],
    shape: info.shape,
    fill: (chunk, offset) => bytes.read(chunk, offset),
  };
}

/** Writes a stage's shard, and returns how its packed layers are encoded. Whatever is not packed keeps the bytes it had. */
export function writeStage(
  { engine, model, writer }: { engine: Engine; model: ModelFiles; writer: CheckpointWriter },
  stage: Stage,
  index: number,
  packed: ReadonlyMap<string, PackedLayer>,
): Promise<Record<string, Encoding>> {
  return withScope(async (scope) => {
    const encodings: Record<string, Encoding> = {};
    const tensors: TensorSource[] = [];
    for (const { name } of ownLayers(stage).filter((layer) => packed.has(layer.name))) {
      const { layout, parts } = packed.get(name)!;
      const { outputs: _outputs, inputs: _inputs, ...encoding } = layout;
      encodings[name] = encoding;
      for (const part of storedParts(layout))
        tensors.push(tensorSource({ ...part, name: `${name}.${part.part}` }, parts[part.part]!));
    }
    const unpacked = ownLayers(stage).flatMap((layer) =>
      packed.has(layer.name) ? [] : layerTensors(model, layer),
    );
    for (const info of [...unpacked, ...ownVectorTensors(model, stage.graph)]) {
      const bytes = await readBytes(model.checkpoint, info.name, scope.bytes(info.bytes));
      await checkFinite(engine, info, bytes);
      tensors.push(tensorSource(info, bytes));
    }
    if (tensors.length > 0) await writer.addShard(index, tensors);
    return encodings;
  });
}

export function manifestOf(recipe: ResolvedRecipe, seed: number, contents: Encodings): Manifest {
  const kv_cache = recipe.kvCache.format;
  return {
    quant_method: 'lowbit',
    format_version: FORMAT_VERSION,
    recipe: { ...recipe },
    seed,
    kv_cache,
    ...contents,
  };
}
