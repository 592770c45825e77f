import { join } from 'node:path';
import { checkString } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { readManifest } from '../formats/manifest.js';
import { Checkpoint } from '../io/checkpoint.js';
import { type Architecture, wholeGraph } from '../runtime/graph.js';
import { layerTensors, type ModelFiles, vectorTensors } from '../runtime/tensors.js';
import { bert } from './bert.js';
import { type ModelSource, unsupported } from './config.js';
import { gpt2 } from './gpt2.js';
import { llama } from './llama.js';
import { readRecommendedSampling, type RecommendedSampling } from './recommended-sampling.js';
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
  /** Empty for encoders. */
  sampling: RecommendedSampling;
  /** What the checkpoint holds that lowbit does not know, or does not follow. */
  warnings: string[];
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
  const warnings: string[] = [];
  const warn = (message: string): void => void warnings.push(message);
  const sampling = architecture.kind === 'decoder' ? readRecommendedSampling(checkpoint, warn) : {};
  const opened = { checkpoint, manifest, architecture, described, sampling, warnings };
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
