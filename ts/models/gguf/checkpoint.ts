// A GGUF file as the checkpoint that it was converted from, with its weights as they are.
import { z } from 'zod';
import { LowbitError } from '../../common/errors.js';
import { LIMITS } from '../../common/limits.js';
import type { Checkpoint } from '../../io/checkpoint.js';
import { GGML_TYPES } from '../../io/gguf/types.js';
import { excerpt, listed } from '../../io/json.js';
import { SENTENCE_FILES } from '../../io/layout.js';
import { addon } from '../../native/addon.js';
import { withScope } from '../../native/memory.js';
import type { WeightLayout } from '../../native/operations.js';
import { blockLayer } from '../../runtime/block-layer.js';
import { type Architecture, type Layer, wholeGraph } from '../../runtime/graph.js';
import { type ForeignLayer, storedFloatLoader } from '../../runtime/layer-loader.js';
import { type ForeignWeights, readBytes } from '../../runtime/tensors.js';
import { HEAD } from '../stored-head.js';
import { type Config, CONFIGS, type Factors } from './config.js';
import { FAMILIES } from './families.js';
import { Keys } from './keys.js';
import { GgufTensors } from './tensors.js';

const FACTORS = ['rope_freqs', 'rope_factors_short', 'rope_factors_long'] as const;

/** By llama.cpp's numbers. The one after them is for rerankers. */
const POOLING_MODES = [undefined, 'mean', 'cls', 'lasttoken'];

async function readFactors(file: Checkpoint): Promise<Factors> {
  const factors: Factors = {};
  for (const name of FACTORS) {
    const info = file.tensors.get(`${name}.weight`);
    if (!info) continue;
    if (info.dtype !== 'F32' || info.bytes > 4 * LIMITS.headSize)
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${info.file}: expected ${info.name} to have a float for each rotary pair.`,
      );
    await file.read(
      info.name,
      (chunk) => (factors[name] = [...new Float32Array(Uint8Array.from(chunk).buffer)]),
    );
  }
  return factors;
}

function configOf(keys: Keys, factors: Factors): Config {
  const build = CONFIGS.get(keys.architecture);
  if (!build)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${keys.checkpoint.folder}: lowbit does not support the architecture ${excerpt(keys.architecture)}. Supported: ${[...CONFIGS.keys()].join(', ')}.`,
    );
  const config = build(keys, factors);
  const tokens = (...roles: string[]): number[] =>
    roles
      .map((role) => keys.general(`tokenizer.ggml.${role}_token_id`, z.int().default(-1)))
      .filter((id) => id >= 0 && id < Number(config.vocab_size));
  // This drops what is undefined.
  return JSON.parse(
    JSON.stringify({ ...config, bos_token_id: tokens('bos')[0], eos_token_id: tokens('eos', 'eot', 'eom') }),
  );
}

function generationConfigOf(keys: Keys): Config {
  const names = {
    temperature: 'temp',
    top_k: 'top_k',
    top_p: 'top_p',
    min_p: 'min_p',
    repetition_penalty: 'penalty_repeat',
  };
  const given = Object.entries(names).flatMap(([field, key]) => {
    const value = keys.general(`general.sampling.${key}`, z.number().optional());
    // The file's 0.6 is the nearest float of 32 bits.
    return value === undefined ? [] : [[field, Number(value.toPrecision(7))]];
  });
  return given.length > 0 ? { do_sample: true, ...Object.fromEntries(given) } : {};
}

/** What sentence-transformers would have saved. Vectors get the length 1, as in llama.cpp. */
function sentenceFilesOf(keys: Keys, config: Config): Map<string, unknown> {
  const type = keys.get('pooling_type', z.int().min(0).max(POOLING_MODES.length).default(0));
  if (type === POOLING_MODES.length && !config.architectures)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${keys.checkpoint.folder}: lowbit reads rerankers from GGUF only if they are BERT with a head of two layers.`,
    );
  if (!POOLING_MODES[type] || config.architectures) return new Map();
  const modules = Object.entries({ Transformer: '', Pooling: '1_Pooling', Normalize: '2_Normalize' });
  return new Map<string, unknown>([
    [
      SENTENCE_FILES.modules,
      modules.map(([kind, path]) => ({ type: `sentence_transformers.models.${kind}`, path })),
    ],
    ['1_Pooling/config.json', { pooling_mode: POOLING_MODES[type] }],
  ]);
}

function accountForRest(keys: Keys, unused: readonly string[], warn: (message: string) => void): void {
  const { folder } = keys.checkpoint;
  const drafts = (name: string): boolean => Number(/^blk\.(\d+)\./.exec(name)?.[1]) >= keys.depth;
  const tensors = unused.filter((name) => !drafts(name) && !FACTORS.some((own) => name === `${own}.weight`));
  const refused = tensors.find((name) => !name.endsWith('.weight'));
  if (refused)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${folder}: lowbit does not support the tensor ${excerpt(refused)}.`,
    );
  const unknown = [...keys.unread(), ...tensors];
  if (unknown.length > 0) warn(`${folder}: lowbit does not know ${listed(unknown)}, and computes without.`);
}

function ggufLayer(checkpoint: Checkpoint, layer: Layer, channels?: Int32Array): ForeignLayer {
  const info = checkpoint.tensors.get(`${layer.name}.weight`)!;
  const { bits, weights: span } = GGML_TYPES.get(info.dtype)!;
  if (span === 1)
    return {
      ...storedFloatLoader(checkpoint, { ...layer, transposed: false }),
      format: 'float',
      tensors: [info],
    };
  const layout: WeightLayout = {
    format: 'blocks',
    ggmlType: info.dtype,
    rows: layer.outputs,
    columns: layer.inputs,
  };
  const load: ForeignLayer['load'] = (to) =>
    withScope(async (scope) => {
      const loaded = blockLayer(to, layout, { span, channels });
      if (to.isFilled) return loaded;
      const blocks = await readBytes(checkpoint, info.name, scope.bytes(info.bytes));
      await to.engine.run('loadGgmlBlocks', { weights: loaded.weights, blocks });
      return loaded;
    });
  return {
    format: info.dtype,
    bits,
    groupSize: span,
    tensors: [info],
    bytes: addon().weightBytes(layout),
    load,
  };
}

export async function fromGguf(
  file: Checkpoint,
  describe: (checkpoint: Checkpoint) => Architecture,
  warn: (message: string) => void,
): Promise<{ checkpoint: Checkpoint; foreign: ForeignWeights }> {
  const keys = new Keys(file);
  const config = configOf(keys, await readFactors(file));
  const described = {
    ...file,
    config,
    generationConfig: generationConfigOf(keys),
    implied: sentenceFilesOf(keys, config),
  };
  // Of all the tensors, only a head of its own bears on the graph.
  const head = file.tensors.get('output.weight');
  const { graph } = wholeGraph(describe({ ...described, tensors: new Map(head && [[HEAD, head]]) }));
  const named = new GgufTensors(file, FAMILIES.get(config.model_type as string)!, graph);
  accountForRest(keys, named.unused, warn);
  const checkpoint = { ...described, tensors: named.tensors, read: named.read };
  const layerOf = (layer: Layer): ForeignLayer =>
    ggufLayer(checkpoint, layer, named.channels.get(`${layer.name}.weight`));
  return { checkpoint, foreign: { name: 'GGUF', layerOf } };
}
