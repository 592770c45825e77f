// Some batches of a calibration pass as a task. A batch's values depend on no other batch.
import { z } from 'zod';
import { HiddenStates } from '../calibration/hidden-states.js';
import { LIMITS } from '../common/limits.js';
import { mostOf, sumOf } from '../common/numbers.js';
import { attentionSchema } from '../formats/manifest.js';
import type { PackedLayer } from '../formats/packed-layer.js';
import { CHUNK_BYTES } from '../io/safetensors.js';
import type { TensorStore } from '../io/tensor-store.js';
import type { Engine } from '../native/engine.js';
import { withScope } from '../native/memory.js';
import { prunedGraph } from '../runtime/graph.js';
import { layersInMemory, loadParameters } from '../runtime/parameters.js';
import { layerTensors, readBytes, vectorTensors } from '../runtime/tensors.js';
import type { Pass } from '../solve/pool.js';
import {
  fillArray,
  FLOAT_BYTES,
  floatType,
  getJson,
  inTransit,
  invalidMessage,
  pieces,
  putArray,
  putJson,
  requireRoom,
  type Sink,
  type Source,
} from './arrays.js';
import { blocks, MOST_BLOCKS, putBlocks } from './column-blocks.js';
import { graphFrom, graphSchema, type StoredGraph } from './graphs.js';
import { hash, name } from './protocol.js';
import { getResult, putResult } from './results.js';

/** So that a task's lists fit a message. */
export const MOST_BATCHES = 256;

const tensorSchema = z.strictObject({
  name,
  dtype: floatType,
  shape: z.array(z.int().min(1).max(LIMITS.outputs)).min(1).max(3),
  bytes: pieces,
});

/** What all of a pass's tasks share. */
const stageSchema = z.strictObject({
  graph: graphSchema,
  tensors: z.array(tensorSchema),
  packed: z.array(z.strictObject({ name, seed: z.int().min(0), layer: hash })),
  attention: attentionSchema.optional(),
  /** That each value is cut into. */
  blocks: z.int().min(1).max(MOST_BLOCKS),
});

const passSchema = z.strictObject({
  stage: hash,
  batches: z
    .array(
      z.strictObject({
        lengths: z.array(z.int().min(1).max(LIMITS.batchTokens)).min(1).max(4096),
        hidden: pieces,
      }),
    )
    .min(1)
    .max(MOST_BATCHES),
});

/** For each batch, and in it for each value. */
export const observedSchema = z.strictObject({ batches: z.array(z.array(blocks)) });

export async function putStage(sink: Sink, pass: Pass, graph: StoredGraph, most: number): Promise<string> {
  const { checkpoint } = pass.model;
  const needed = prunedGraph(pass.stage.graph, pass.values);
  const floats = needed.layers().filter((layer) => !pass.packed.has(layer.name));
  const [tensors, packed]: [object[], object[]] = [[], []];
  for (const info of [
    ...floats.flatMap((layer) => layerTensors({ checkpoint }, layer)),
    ...vectorTensors(pass.model, needed),
  ]) {
    const bytes = await withScope(async (own) =>
      putArray(sink, await readBytes(checkpoint, info.name, own.bytes(info.bytes))),
    );
    tensors.push({ name: info.name, dtype: info.dtype, shape: info.shape, bytes });
  }
  for (const layer of needed.layers()) {
    const own = pass.packed.get(layer.name);
    if (own)
      packed.push({
        name: layer.name,
        seed: own.seed,
        layer: await putResult(sink, { packed: own, warnings: [] }),
      });
  }
  const names = needed.attentionNames();
  const attention = Object.fromEntries(
    Object.entries(pass.attention ?? {}).filter(([own]) => names.includes(own)),
  );
  return putJson(sink, { graph, tensors, packed, attention, blocks: most });
}

/** `stage` is what `putStage` gave. A decoder layer reads no token ids, so only the windows' lengths travel. */
export async function putPass(sink: Sink, stage: string, batches: Pass['batches']): Promise<string> {
  const stored = await inTransit(batches, async ({ windows, hidden }) => ({
    lengths: windows.map(({ length }) => length),
    hidden: await putArray(sink, hidden),
  }));
  return putJson(sink, { stage, batches: stored });
}

function checkpointOf(source: Source, stored: readonly z.infer<typeof tensorSchema>[]): TensorStore {
  const folder = 'The message';
  const infos = stored.map((own) => ({
    ...own,
    file: folder,
    bytes: own.shape.reduce((a, b) => a * b, FLOAT_BYTES[own.dtype] as number),
  }));
  const read: TensorStore['read'] = (wanted, consume) =>
    withScope(async (scope) => {
      const at = stored.findLastIndex((own) => own.name === wanted);
      const all = await fillArray(source, stored[at]!.bytes, scope.bytes(infos[at]!.bytes));
      const chunk = new Uint8Array(Math.min(CHUNK_BYTES, all.size));
      for (let first = 0; first < all.size; first += CHUNK_BYTES) {
        const size = Math.min(CHUNK_BYTES, all.size - first);
        consume(all.range(first, size).read(chunk.subarray(0, size)), first);
      }
    });
  return { folder, tensors: new Map(infos.map((info) => [info.name, info])), read };
}

/** The worker's side. Returns the hash of what `observedSchema` describes. */
export async function runPass(
  engine: Engine,
  objects: Sink & Source,
  request: string,
  signal?: AbortSignal,
): Promise<string> {
  const { stage: shared, batches } = await getJson(objects, request, passSchema);
  const stored = await getJson(objects, shared, stageSchema);
  const { stage, values } = graphFrom(stored.graph);
  const { graph } = stage;
  const rows = batches.map(({ lengths }) => sumOf(lengths, Number));
  requireRoom(
    8 * graph.parameters() +
      4 * sumOf(rows, Number) * stage.input!.width +
      4 * mostOf(rows, Number) * sumOf(graph.nodes, ({ width }) => width),
  );
  return withScope(async (scope) => {
    const packed = new Map<string, PackedLayer>();
    for (const layer of graph.layers()) {
      const own = stored.packed.find((found) => found.name === layer.name);
      if (own) packed.set(layer.name, (await getResult(objects, scope, own.layer, layer, own.seed)).packed);
    }
    const files = { checkpoint: checkpointOf(objects, stored.tensors) };
    const parameters = await loadParameters(engine, scope, files, graph, {
      source: layersInMemory(packed),
      attention: stored.attention,
      signal,
    });
    const windows = batches.flatMap(({ lengths }) => lengths.map((length) => new Int32Array(length)));
    const states = new HiddenStates(engine, scope, windows, stage.input!.width, signal);
    if (states.batches !== batches.length) throw invalidMessage('its windows make other batches');
    await inTransit(batches, ({ hidden }, index) => fillArray(objects, hidden, states.batch(index)));
    const found: string[][][][] = [];
    for await (const observed of states.observe(stage, parameters, values))
      found.push(await Promise.all(observed.map((x) => putBlocks(objects, x, stored.blocks))));
    return putJson(objects, { batches: found });
  });
}
