import { checkChoice, checkOptions, checkString } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { fileError } from '../io/files.js';
import { Staging, withStaging } from '../io/staging.js';
import { openModel, refuseForeign } from '../models/open.js';
import { ENGINE_OPTIONS, type EngineOptions, withEngine } from '../native/engine.js';
import type { JobOptions } from '../common/progress.js';
import { compressedTensors } from './compressed-tensors.js';
import { gguf } from './gguf.js';
import { safetensors } from './safetensors.js';
import type { Target } from './target.js';

export type ExportFormat = 'safetensors' | 'gguf' | 'compressed-tensors';

const TARGETS: Record<ExportFormat, Target> = { safetensors, gguf, 'compressed-tensors': compressedTensors };

export const EXPORT_FORMATS = Object.keys(TARGETS) as ExportFormat[];

export interface ExportOptions extends EngineOptions, JobOptions {
  /** A folder or a hub name. */
  model: string;
  /** A new file for `gguf`, and otherwise a folder that is empty or does not exist. */
  output: string;
  format: ExportFormat;
}

export interface ExportResult {
  output: string;
  format: ExportFormat;
  /** Of the GGUF file, or of the safetensors files. */
  bytes: number;
  /** Where another tool will not compute quite what lowbit does. */
  warnings: string[];
}

/** Writes a model's weights, exactly, in the format of another tool. What that format cannot hold is refused. */
export async function exportModel(options: ExportOptions): Promise<ExportResult> {
  checkOptions(options, [...ENGINE_OPTIONS, 'model', 'output', 'format', 'onProgress', 'signal']);
  const { onProgress, signal } = options;
  const output = checkString('output', options.output);
  const format = checkChoice('format', options.format, EXPORT_FORMATS);
  const warnings = new Set<string>();
  const bytes = await withEngine(options, async (engine) => {
    const model = await openModel(options.model, options);
    refuseForeign(model);
    if (model.architecture.pictures)
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        `${options.model} is an image classifier, which lowbit does not export.`,
      );
    for (const warning of model.warnings) warnings.add(warning);
    const plan = await TARGETS[format]({
      engine,
      model,
      onProgress,
      signal,
      warn: (message) => warnings.add(message),
    });
    const staging = await Staging.open(output, plan.kind, model.checkpoint.folder);
    return withStaging(staging, async () => {
      await staging.requireSpace(plan.diskBytes);
      return plan.write(staging).catch((error: unknown) => {
        throw fileError(error, 'write', staging.output);
      });
    });
  });
  return { output, format, bytes, warnings: [...warnings] };
}
