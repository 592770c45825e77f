import { join } from 'node:path';
import { checkString } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { readManifest } from '../formats/manifest.js';
import { Checkpoint } from '../io/checkpoint.js';
import { Tokenizer } from '../io/tokenizer.js';
import type { JobOptions } from '../common/progress.js';
import { type Architecture, wholeGraph } from '../runtime/graph.js';
import { layerTensors, type ModelFiles, vectorTensors } from '../runtime/tensors.js';
import { bert } from './bert.js';
import { type ModelSource, unsupported } from './config.js';
import { gpt2 } from './gpt2.js';
import { llama } from './llama.js';
import { rotatedArchitecture } from './rotated.js';
import { readSentenceSettings, type SentenceSettings } from './sentence-settings.js';

/** By config.json's `model_type`. */
const ARCHITECTURES = new Map<string, (source: ModelSource) => Architecture>([
  ['bert', bert],
  ['gpt2', gpt2],
  ...(['llama', 'mistral', 'qwen2', 'qwen3'] as const).map(
    (variant) => [variant, (source: ModelSource) => llama(source, variant)] as const,
  ),
]);

export interface OpenedModel extends ModelFiles {
  checkpoint: Checkpoint;
  architecture: Architecture;
  /** As the config describes it, without the manifest's rotation. */
  described: Architecture;
  /** For encoders. */
  sentences?: SentenceSettings;
}

function describeArchitecture(source: ModelSource): Architecture {
  const { model_type: type, architectures } = source.config;
  const build = ARCHITECTURES.get(type as string);
  if (!build) throw unsupported(source, 'architecture', type ?? architectures, [...ARCHITECTURES.keys()]);
  const task = Array.isArray(architectures)
    ? architectures.find((name) => /For(?!(CausalLM|MaskedLM|PreTraining)$)[A-Z]/.test(String(name)))
    : undefined;
  if (task) throw unsupported(source, 'architecture', task, ['language models and plain encoders']);
  return build(source);
}

/** Finds a model, and checks its config and the shape of every tensor without reading any. */
export async function openModel(
  folderOrName: string,
  { onProgress, signal }: JobOptions = {},
): Promise<OpenedModel> {
  const file = join(checkString('model', folderOrName), 'config.json');
  const checkConfig = (config: Record<string, unknown>): void => {
    readManifest(config, file);
    describeArchitecture({ file, config, hasPrefix: () => false });
  };
  const checkpoint = await Checkpoint.open(folderOrName, { onProgress, signal, checkConfig });
  const { config } = checkpoint;
  const names = [...checkpoint.tensors.keys()];
  const manifest = readManifest(config, file);
  const described = describeArchitecture({
    file,
    config,
    hasPrefix: (prefix) => names.some((name) => name.startsWith(prefix)),
  });
  const { rotation, seed = 0 } = manifest ?? {};
  if (rotation && (described.kind !== 'decoder' || rotation.width! < described.width))
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${file}: a rotation needs a decoder, and at least its width.`,
    );
  const architecture = rotation ? rotatedArchitecture(described, rotation, seed) : described;
  const opened = { checkpoint, manifest, architecture, described };
  const { graph } = wholeGraph(architecture);
  for (const layer of graph.layers()) layerTensors(opened, layer);
  vectorTensors(opened, graph);
  if (architecture.kind === 'decoder') return opened;
  return { ...opened, sentences: await readSentenceSettings(checkpoint.folder, architecture.context) };
}

export async function openFloatModel(folderOrName: string, options: JobOptions): Promise<OpenedModel> {
  const model = await openModel(folderOrName, options);
  if (!model.manifest) return model;
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${folderOrName} is already quantized. Start from the float checkpoint.`,
  );
}

/** The ids under a key such as `eos_token_id`, from generation_config.json and then config.json. */
export function specialTokens({ checkpoint, architecture }: OpenedModel, key: string): number[] {
  const ids = [checkpoint.generationConfig[key], checkpoint.config[key]].flat();
  return ids.filter(
    (id): id is number =>
      Number.isInteger(id) && (id as number) >= 0 && (id as number) < architecture.vocabulary,
  );
}

export function missingTokenizer(folder: string): never {
  throw new LowbitError(
    'NOT_FOUND',
    `${folder} has no tokenizer.json, so it can work on token ids but not on text.`,
  );
}

/** Tokenizes with the model's tokenizer, which lives only as long as `use`. */
export async function withEncoder<Result>(
  { checkpoint, architecture }: OpenedModel,
  use: (encode: (text: string) => Promise<Int32Array>) => Promise<Result>,
): Promise<Result> {
  const tokenizer = (await Tokenizer.load(checkpoint.folder)) ?? missingTokenizer(checkpoint.folder);
  try {
    return await use(async (text) => {
      const ids = await tokenizer.encode(text);
      const stray = ids.find((id) => id >= architecture.vocabulary);
      if (stray === undefined) return ids;
      throw new LowbitError(
        'INVALID_CHECKPOINT',
        `${checkpoint.folder}: the tokenizer gave the id ${stray}, but the model has only ${architecture.vocabulary} tokens.`,
      );
    });
  } finally {
    await tokenizer.dispose();
  }
}
