// Finds a model, and checks its files against its architecture.
import { join } from 'node:path';
import { checkString } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { readManifest } from '../formats/manifest.js';
import { Checkpoint } from '../io/checkpoint.js';
import { INDEX_FILE, SENTENCE_FILES } from '../io/layout.js';
import { type Architecture, wholeGraph } from '../runtime/graph.js';
import { layerTensors, type ModelFiles, vectorTensors } from '../runtime/tensors.js';
import { describeArchitecture, describePictureArchitecture, pictureBuilderOf } from './architectures.js';
import { type ModelSource, unsupported } from './config.js';
import { isMxfp4, withExpertsApart } from './expert-tensors.js';
import { isFp8, withFp8Decoded } from './fp8-source.js';
import { fromGguf } from './gguf/checkpoint.js';
import { isGrouped, readGroupedConfig } from './grouped/methods.js';
import { readLoraConfig } from './lora-config.js';
import { withAdapterMerged } from './lora.js';
import { withPictureTensors } from './picture-tensors.js';
import { type Preprocessing, readPreprocessing } from './preprocessing.js';
import { readRecommendedSampling, type RecommendedSampling } from './recommended-sampling.js';
import { rotatedArchitecture, rotationObstacle } from './rotated.js';
import { readSentenceSettings, type SentenceSettings } from './sentence-settings.js';
import { HEAD, settleStoredHead } from './stored-head.js';
import { textConfigOf, textModelOf } from './text-model.js';
import { accountForTensors } from './unused-tensors.js';

export interface OpenedModel extends ModelFiles {
  checkpoint: Checkpoint;
  architecture: Architecture;
  /** As the config describes it, without the manifest's rotation. */
  described: Architecture;
  /** For encoders, and for a decoder that sentence-transformers saved. */
  sentences?: SentenceSettings;
  /** For a model that reads images. */
  preprocessing?: Preprocessing;
  /** Empty for encoders. */
  sampling: RecommendedSampling;
  /** What the checkpoint holds that lowbit does not know, or does not follow. */
  warnings: string[];
}

function sourceOf(
  file: string,
  config: Record<string, unknown>,
  warn: ModelSource['warn'],
  checkpoint?: Checkpoint,
): ModelSource {
  const names = [...(checkpoint?.tensors.keys() ?? [])];
  const savedAsVersion1 = readManifest(config, file)?.format_version === 1;
  return {
    file,
    config,
    warn,
    savedAsVersion1,
    // A config alone gets the benefit of the doubt.
    hasModules: (checkpoint?.implied ?? checkpoint?.companions)?.has(SENTENCE_FILES.modules) ?? true,
    hasPrefix: (prefix) => names.some((name) => name.startsWith(prefix)),
  };
}

/** FP8 and MXFP4 are read as the floats that they stand for, and grouped integers by their own reader. */
function floatConfigOf(config: Record<string, unknown>): Record<string, unknown> {
  if (!isFp8(config) && !isMxfp4(config) && !isGrouped(config)) return config;
  const { quantization_config: _settings, ...rest } = config;
  return rest;
}

/** As a text model, with its adapter merged, and its head tied only if it is the embedding. */
async function openCheckpoint(
  folderOrName: string,
  file: string,
  job: JobOptions,
  warn: ModelSource['warn'],
): Promise<Pick<OpenedModel, 'checkpoint' | 'foreign' | 'preprocessing'>> {
  let checkpoint = await Checkpoint.open(folderOrName, {
    ...job,
    checkConfig(config) {
      readGroupedConfig(config, file);
      describeArchitecture(sourceOf(file, floatConfigOf(textConfigOf(config)), warn));
    },
    checkAdapter: (config, path) => readLoraConfig({ file: path, warn }, config),
  });
  if (checkpoint.metadata)
    return fromGguf(
      checkpoint,
      (own) => describeArchitecture(sourceOf(own.folder, own.config, warn, own)),
      warn,
    );
  checkpoint.warnings.forEach(warn);
  checkpoint = withExpertsApart(checkpoint, textConfigOf(checkpoint.config).model_type);
  checkpoint = withFp8Decoded(textModelOf(checkpoint, file, warn), file);
  const grouped = readGroupedConfig(checkpoint.config, file);
  checkpoint = { ...checkpoint, config: floatConfigOf(checkpoint.config) };
  const { adapter, config, tensors } = checkpoint;
  const manifest = readManifest(config, file);
  if ((manifest || grouped) && adapter)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${folderOrName}: an adapter is merged into a float model, and this one is quantized.`,
    );
  if (manifest && manifest.format_version > 1 && !checkpoint.hasChecksums)
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${join(folderOrName, INDEX_FILE)}: expected the tensors' checksums under "crc32", found none.`,
    );
  const source = sourceOf(file, config, warn, checkpoint);
  if (pictureBuilderOf(config)) {
    if (adapter || grouped)
      throw unsupported(
        source,
        'image classifier with',
        adapter ? 'an adapter' : "another tool's quantization",
      );
    const preprocessing = await readPreprocessing(checkpoint, source);
    const described = describePictureArchitecture({ ...source, pictureSide: preprocessing.side });
    return { checkpoint: manifest ? checkpoint : withPictureTensors(checkpoint, described), preprocessing };
  }
  const architecture = describeArchitecture(source);
  if (adapter) checkpoint = withAdapterMerged(checkpoint, architecture, warn);
  checkpoint = await settleStoredHead(checkpoint, architecture, () => {
    if (tensors.has(HEAD))
      warn(
        `${file} has tie_word_embeddings, but the stored ${HEAD} differs from the embedding. lowbit uses the stored head.`,
      );
  });
  return { checkpoint, foreign: grouped?.(checkpoint) };
}

/** A decoder still generates if it cannot embed as its files ask. */
async function sentenceSettingsOf(
  checkpoint: Checkpoint,
  architecture: Architecture,
  source: ModelSource,
): Promise<SentenceSettings | undefined> {
  if (architecture.pictures) return undefined;
  if (architecture.kind === 'encoder') return readSentenceSettings(checkpoint, architecture, source);
  if (!source.hasModules || !architecture.lastHidden) return undefined;
  return readSentenceSettings(checkpoint, architecture, { warn: source.warn }).catch((error: unknown) => {
    if (!(error instanceof LowbitError)) throw error;
    source.warn(`${error.message} The model can generate, but not embed or rerank.`);
    return undefined;
  });
}

/** Finds a model, and checks its config and the shape of every tensor. It reads none but a tied head that is stored twice. */
export async function openModel(
  folderOrName: string,
  { onProgress, signal }: JobOptions = {},
): Promise<OpenedModel> {
  const configFile = join(checkString('model', folderOrName), 'config.json');
  const warnings = new Set<string>();
  const warn = (message: string): void => void warnings.add(message);
  const { checkpoint, foreign, preprocessing } = await openCheckpoint(
    folderOrName,
    configFile,
    { onProgress, signal },
    warn,
  );
  const file = checkpoint.metadata ? checkpoint.folder : configFile;
  const source = { ...sourceOf(file, checkpoint.config, warn, checkpoint), pictureSide: preprocessing?.side };
  const manifest = readManifest(checkpoint.config, file);
  const described = describeArchitecture(source);
  const { rotation, seed = 0 } = manifest ?? {};
  if (rotation && (described.kind !== 'decoder' || rotation.width! < described.width))
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${file}: a rotation needs a decoder, and at least its width.`,
    );
  const obstacle =
    rotation && rotationObstacle(described, { stream: !!rotation.width, heads: rotation.heads });
  if (obstacle) throw new LowbitError('INVALID_CHECKPOINT', `${file} describes a rotation. ${obstacle}`);
  const architecture = rotation ? rotatedArchitecture(described, rotation, seed) : described;

  const files = { checkpoint, manifest, foreign };
  const { graph } = wholeGraph(architecture);
  const used = [
    ...graph.layers().flatMap((layer) => layerTensors(files, layer)),
    ...vectorTensors(files, graph),
  ];
  if (foreign && !graph.layers().some((layer) => foreign.layerOf(layer)))
    throw new LowbitError(
      'INVALID_CHECKPOINT',
      `${file} says ${foreign.name}, but no layer is stored in that way.`,
    );
  accountForTensors(source, files, new Set(used.map(({ name }) => name)), architecture);
  const sampling = architecture.kind === 'decoder' ? readRecommendedSampling(checkpoint, warn) : {};
  const sentences = await sentenceSettingsOf(checkpoint, described, source);
  return { ...files, architecture, described, sampling, sentences, preprocessing, warnings: [...warnings] };
}

/** For the jobs that write a model. */
export function refuseForeign({ checkpoint, foreign }: OpenedModel): void {
  if (!foreign) return;
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${checkpoint.source} is in another tool's format (${foreign.name}), which lowbit only runs. Start from the float checkpoint.`,
  );
}

export async function openFloatModel(folderOrName: string, options: JobOptions): Promise<OpenedModel> {
  const model = await openModel(folderOrName, options);
  refuseForeign(model);
  if (!model.manifest) return model;
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${folderOrName} is already quantized. Start from the float checkpoint.`,
  );
}
