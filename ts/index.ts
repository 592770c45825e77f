/// <reference lib="esnext.disposable" preserve="true" />
export type { CompareResult } from './compare/compare.js';
export type { ComparedLayer, ComparedModel, ComparedRecipe } from './compare/comparison.js';
export { type ErrorCode, LowbitError } from './common/errors.js';
export {
  benchmark,
  type BenchmarkOptions,
  type BenchmarkReport,
  type BenchmarkRow,
} from './eval/benchmark.js';
export { type Diagnosis, doctor } from './eval/doctor.js';
export type { Answer, ChoiceEvaluation, EvaluateChoicesOptions } from './eval/choices.js';
export type { ClassEvaluation, EvaluateClassesOptions } from './eval/classes.js';
export { evaluate } from './eval/evaluate.js';
export type { EvaluateOptions, Evaluation } from './eval/text.js';
export { type ExportFormat, exportModel, type ExportOptions, type ExportResult } from './export/export.js';
export type { CacheFormat } from './formats/cache.js';
export { loadModel, type LoadOptions } from './inference/load-model.js';
export type { Model, ModelStats, Prompt, TokenIds } from './inference/model.js';
export { inspect, type LayerReport, type ModelReport, type ModelSize } from './models/inspect.js';
export type { Device, EngineOptions } from './native/engine.js';
export {
  hadamardTransform,
  type HadamardOptions,
  roundWithFeedback,
  type FeedbackOptions,
} from './pipeline/building-blocks.js';
export type { QuantizeResult } from './pipeline/quantize.js';
export { compare, type CompareOptions, quantize, type QuantizeOptions } from './workers/jobs.js';
export { runWorker, type WorkerOptions } from './workers/worker.js';
export {
  matmul,
  type PackedTensor,
  quantizeTensor,
  type QuantizeTensorOptions,
} from './pipeline/quantize-tensor.js';
export type { LayerChanges, LayerOverride, Recipe } from './recipes/schema.js';
export type { Progress, WorkerShare } from './common/progress.js';
export type { ChatMessage, ChatOptions, ContentPart } from './inference/chat.js';
export type { TextInput } from './inference/text-inputs.js';
export type { TextOptions } from './inference/text-tasks.js';
export type { GenerateOptions } from './inference/generate-options.js';
export type { GeneratedToken, TokenLogprob, TokenStream, ToolCall, Usage } from './inference/pieces.js';
export type { Tool, ToolChoice } from './inference/tools.js';
export {
  decodeMinifloat,
  encodeMinifloat,
  type MinifloatName,
  type MinifloatOptions,
} from './codecs/minifloat.js';
export {
  type GaussianGrid,
  type GaussianQuantizer,
  gaussianQuantizer,
  gaussianSignalToNoise,
} from './quantizers/gaussian.js';
export { type FitOptions, fitQuantizer, type FittedQuantizer } from './quantizers/statistical.js';
export { pvqCount, pvqDecode, pvqEncode } from './codecs/pyramid-code.js';
export { optimalScale } from './quantizers/optimal-scale.js';
export { finetune, type FinetuneResult } from './train/finetune.js';
export type { FinetuneOptions } from './train/finetune-options.js';
export type { Numbers, Tensor, TensorInput } from './common/tensor.js';
export type { Question, QuestionSource } from './io/data/questions.js';
export type { LabelledText, LabelSource } from './io/data/labels.js';
export type { ImageInput } from './io/images.js';
export type { TextSource } from './io/text-source.js';
export type { RecommendedSampling } from './models/recommended-sampling.js';
