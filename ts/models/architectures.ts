// From a config to the architecture that it describes.
import { LowbitError } from '../common/errors.js';
import { isRecord } from '../io/json.js';
import type { Architecture } from '../runtime/graph.js';
import { bert } from './bert.js';
import { type ModelSource, unsupported } from './config.js';
import { distilbert } from './distilbert.js';
import { refuseSetting } from './fields.js';
import { gemma3 } from './gemma3.js';
import { gemma4 } from './gemma4.js';
import { gptOss } from './gpt-oss.js';
import { gpt2 } from './gpt2.js';
import { isClassifier } from './heads.js';
import { llama } from './llama.js';
import { mixtral } from './mixtral.js';
import { mpnet } from './mpnet.js';
import { nomicBert } from './nomic-bert.js';
import { phi3 } from './phi3.js';
import type { PictureArchitecture } from './picture-tensors.js';
import { qwen35 } from './qwen3-5.js';
import { resnet } from './resnet.js';
import { TEXT_MODELS } from './text-model.js';
import { isTimm, timm } from './timm.js';
import { vit } from './vit.js';

/** By config.json's `model_type`. */
const ARCHITECTURES = new Map<string, (source: ModelSource) => Architecture>([
  ...(['bert', 'roberta', 'xlm-roberta'] as const).map(
    (variant) => [variant, (source: ModelSource) => bert(source, variant)] as const,
  ),
  ['distilbert', distilbert],
  ['mpnet', mpnet],
  ['nomic_bert', nomicBert],
  ['gpt2', gpt2],
  ['gemma3_text', gemma3],
  ['gemma4_text', gemma4],
  ['gpt_oss', gptOss],
  ['mixtral', (source) => mixtral(source, 'mixtral')],
  ['qwen3_moe', (source) => mixtral(source, 'qwen3_moe')],
  ['qwen3_5_text', (source) => qwen35(source, false)],
  ['qwen3_5_moe_text', (source) => qwen35(source, true)],
  ['phi3', phi3],
  ...(['llama', 'mistral', 'qwen2', 'qwen3'] as const).map(
    (variant) => [variant, (source: ModelSource) => llama(source, variant)] as const,
  ),
]);

const PICTURE_ARCHITECTURES = new Map<string, (source: ModelSource) => PictureArchitecture>([
  ['vit', (source) => vit(source, 'vit')],
  ['deit', (source) => vit(source, 'deit')],
  ['resnet', resnet],
  ['timm_wrapper', timm],
]);

/** transformers runs a checkpoint's own code only on request. Under the name of a class that it has too, that is mostly a copy. */
function checkCustomCode(source: ModelSource): void {
  const { auto_map: classes, architectures, model_type: type } = source.config;
  if (!isRecord(classes) || !Object.keys(classes).some((key) => key.startsWith('AutoModel'))) return;
  const usual = new RegExp(
    `^${String(type).replace(/_text$|[_-]/g, '')}(Text)?(Model|LMHeadModel|For[A-Za-z]+)$`,
    'i',
  );
  if ([architectures ?? []].flat().some((name) => !usual.test(String(name).replaceAll('_', ''))))
    refuseSetting(source, 'the custom code in auto_map', classes);
  else source.warn(`${source.file}: auto_map names custom code. lowbit runs the plain ${type} architecture.`);
}

export function pictureBuilderOf(
  config: Record<string, unknown>,
): ((source: ModelSource) => PictureArchitecture) | undefined {
  return isTimm(config) ? timm : PICTURE_ARCHITECTURES.get(config.model_type as string);
}

export function describePictureArchitecture(source: ModelSource): PictureArchitecture {
  const names = [source.config.architectures ?? []].flat().map(String);
  const task = names.find((name) => !/ForImageClassification(WithTeacher)?$/.test(name));
  if (task) throw unsupported(source, 'architecture', task, ['image classifiers']);
  checkCustomCode(source);
  const architecture = pictureBuilderOf(source.config)!(source);
  const [given, wanted] = [source.pictureSide, architecture.pictures!.side];
  if (given === undefined || given === wanted) return architecture;
  throw new LowbitError(
    'INVALID_CHECKPOINT',
    `${source.file}: the model reads squares of ${wanted} pixels, but its preprocessing gives ${given}.`,
  );
}

export function describeArchitecture(source: ModelSource): Architecture {
  if (pictureBuilderOf(source.config)) return describePictureArchitecture(source);
  const { model_type: type, architectures } = source.config;
  const build = ARCHITECTURES.get(type as string);
  if (!build)
    throw unsupported(source, 'architecture', type ?? architectures, [
      ...ARCHITECTURES.keys(),
      ...TEXT_MODELS.keys(),
      ...PICTURE_ARCHITECTURES.keys(),
    ]);
  const task = Array.isArray(architectures)
    ? architectures.find((name) =>
        /For(?!(CausalLM|MaskedLM|PreTraining|SequenceClassification)$)[A-Z]/.test(String(name)),
      )
    : undefined;
  if (task)
    throw unsupported(source, 'architecture', task, [
      'language models, plain encoders and sequence classifiers',
    ]);
  checkCustomCode(source);
  const architecture = build(source);
  if (isClassifier(source) && !architecture.classifier)
    throw unsupported(source, 'architecture', [architectures].flat()[0]);
  return architecture;
}
