// A checkpoint with its LoRA adapter merged in, a tensor at a time as it is read: W + scale B A.
import { join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import type { Adapter, Checkpoint } from '../io/checkpoint.js';
import { excerpt } from '../io/json.js';
import { ADAPTER_FILES } from '../io/layout.js';
import type { TensorInfo } from '../io/safetensors.js';
import type { TensorStore } from '../io/tensor-store.js';
import { type Engine, sharedEngine } from '../native/engine.js';
import { type Matrix, type Scope, withScope } from '../native/memory.js';
import { type DerivedTensor, withDerivedTensors } from '../runtime/derived-tensors.js';
import { type Architecture, wholeGraph } from '../runtime/graph.js';
import { embeddingStage } from '../runtime/stage.js';
import { decodeFloats, FLOAT_TYPES, readBytes } from '../runtime/tensors.js';
import { readLoraConfig } from './lora-config.js';
import { HEAD, tiedEmbedding } from './stored-head.js';

interface Source {
  store: TensorStore;
  info: TensorInfo;
}

/** A tensor of the merged model. */
interface Merge {
  base?: Source;
  /** As the adapter names it. */
  module?: string;
  a?: Source;
  b?: Source;
  /** Of `lora_bias`. */
  shift?: Source;
  /** Whether the base is [inputs, outputs], as a table and GPT-2's layers are. */
  transposed?: boolean;
}

const ADAPTER_NAME =
  /^(?:base_model\.model\.)?(?<module>.{1,256}?)(?:\.(?<part>lora_(?:embedding_)?[AB]|base_layer|modules_to_save)(?:\.default)?)?(?:\.(?<kind>weight|bias))?$/;

/** A model with a head has one of these before its names, and a bare one has not. */
const ROOTS = ['model.', 'transformer.', 'bert.', 'roberta.', 'distilbert.', 'mpnet.', 'nomic_bert.'];

function mismatch({ info }: Source, reason: string): LowbitError {
  return new LowbitError(
    'INVALID_CHECKPOINT',
    `${info.file}: the tensor ${excerpt(info.name)} ${reason}. Is this the adapter's base model?`,
  );
}

function mergesOf(base: Checkpoint, adapter: Adapter, architecture: Architecture): Map<string, Merge> {
  const embedding = tiedEmbedding(architecture);
  const turned = new Set(
    wholeGraph(architecture)
      .graph.layers()
      .flatMap(({ name, transposed }) => (transposed ? [`${name}.weight`] : [])),
  );
  const stored = (name: string): Source | undefined =>
    base.tensors.get(name) && { store: base, info: base.tensors.get(name)! };
  const merges = new Map<string, Merge>();
  let underBoth = embedding ? stored(embedding) : undefined;
  for (const info of adapter.tensors.values()) {
    // What a module that was trained whole had before.
    if (info.name.includes('.original_module.')) continue;
    const own = { store: adapter, info };
    const { module = '', part = '', kind = 'weight' } = ADAPTER_NAME.exec(info.name)?.groups ?? {};
    const given = `${module}.${kind}`;
    const name = [
      given,
      ...ROOTS.map((root) => (given.startsWith(root) ? given.slice(root.length) : root + given)),
    ].find((candidate) => base.tensors.has(candidate) || (embedding && candidate === HEAD));
    if (!name) throw mismatch(own, 'belongs to no tensor of the base model');
    const merge = merges.get(name) ?? { base: stored(name), module, transposed: turned.has(name) };
    merges.set(name, merge);
    if (!part.startsWith('lora_')) merge.base = own;
    else merge[kind === 'bias' ? 'shift' : part.endsWith('A') ? 'a' : 'b'] = own;
    merge.transposed ||= part.includes('embedding');
    if (part === 'base_layer' && (name === embedding || name === HEAD)) underBoth = own;
  }
  // PEFT changes an embedding and its tied head apart. They still share the weights under their adapters.
  if (!embedding || !(merges.has(embedding) || merges.has(HEAD))) return merges;
  for (const name of [embedding, HEAD]) {
    const merge = merges.get(name) ?? {};
    const keeps = merge.base?.store === adapter || (name === HEAD && base.tensors.has(HEAD));
    merges.set(name, keeps ? { base: stored(name), ...merge } : { ...merge, base: underBoth });
  }
  return merges;
}

function checkShapes({ base, a, b, shift, transposed }: Merge, rank: number): void {
  const { shape } = base!.info;
  const [outputs, inputs] = transposed ? shape.toReversed() : shape;
  if (!a !== !b) throw mismatch((a ?? b)!, 'lacks its other half');
  for (const [source, expected] of [
    [a, [rank, inputs]],
    [b, [outputs, rank]],
    [shift, shape],
    [base, shape],
  ] as const) {
    if (source && !FLOAT_TYPES.includes(source.info.dtype))
      throw mismatch(source, `is ${source.info.dtype}, and not a float`);
    if (source && source.info.shape.join() !== expected.join())
      throw mismatch(
        source,
        `has the shape [${source.info.shape.join(', ')}], where the base model and the rank call for [${expected.join(', ')}]`,
      );
  }
}

async function readMatrix(engine: Engine, scope: Scope, { store, info }: Source): Promise<Matrix> {
  const matrix = scope.matrix(info.shape.length > 1 ? info.shape[0]! : 1, info.shape.at(-1)!);
  await withScope(async (own) =>
    decodeFloats(engine, info, await readBytes(store, info.name, own.bytes(info.bytes)), matrix),
  );
  return matrix;
}

async function merged(
  scope: Scope,
  { base, a, b, shift, transposed }: Merge,
  scale: number,
): Promise<Matrix> {
  // The product is small beside the reading, so it takes one thread, whatever the job was given.
  const engine = sharedEngine({ threads: 1, device: 'cpu' });
  const output = await readMatrix(engine, scope, base!);
  if (shift)
    await engine.run('combine', {
      a: 1,
      x: output,
      b: scale,
      y: await readMatrix(engine, scope, shift),
      output,
    });
  if (!a || !b) return output;
  const [down, up] = [await readMatrix(engine, scope, a), await readMatrix(engine, scope, b)];
  let product = { left: up, right: down, transposeLeft: false };
  if (transposed) {
    product = { left: down, right: scope.matrix(up.columns, up.rows), transposeLeft: true };
    await engine.run('transpose', { input: up, output: product.right });
  }
  await engine.run('multiply', { ...product, output, scale, accumulate: true });
  return output;
}

/** `architecture` is the base's. The tensors that the adapter changes become F32. */
export function withAdapterMerged(
  base: Checkpoint,
  architecture: Architecture,
  warn: (message: string) => void,
): Checkpoint {
  const adapter = base.adapter!;
  const file = join(adapter.folder, ADAPTER_FILES.config);
  const settingsOf = readLoraConfig({ file, warn }, adapter.config);
  if (adapter.tensors.size === 0)
    throw new LowbitError('INVALID_CHECKPOINT', `${adapter.folder}: the adapter holds no tensor.`);
  const derived = new Map<string, DerivedTensor>();
  for (const [name, merge] of mergesOf(base, adapter, architecture)) {
    const { rank, scale } = settingsOf(merge.module ?? name);
    checkShapes(merge, rank);
    derived.set(name, { shape: merge.base!.info.shape, compute: (scope) => merged(scope, merge, scale) });
  }
  // A fine-tune that adds tokens saves its longer embedding whole.
  const table = embeddingStage(architecture).graph.layers()[0]!;
  const rows = derived.get(`${table.name}.weight`)?.shape[0];
  const config = rows ? { ...base.config, vocab_size: rows } : base.config;
  return { ...base, ...withDerivedTensors(base, derived), config, adapter: undefined };
}
