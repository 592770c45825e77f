// What the formats of other tools have in common.
import { LowbitError } from '../common/errors.js';
import { isPackedCache } from '../formats/cache.js';
import type { PackedLayout } from '../formats/packed-layer.js';
import type { Staging } from '../io/staging.js';
import type { OpenedModel } from '../models/open.js';
import type { Engine } from '../native/engine.js';
import type { JobOptions } from '../common/progress.js';

export interface ExportJob extends JobOptions {
  engine: Engine;
  model: OpenedModel;
  warn(message: string): void;
}

export interface ExportPlan {
  kind: 'folder' | 'file';
  /** An estimate. */
  diskBytes: number;
  /** Publishes the result, and returns the bytes of its weights' files. */
  write(staging: Staging): Promise<number>;
}

/** Refuses a model that it cannot hold, before anything is written. */
export type Target = (job: ExportJob) => Promise<ExportPlan>;

export function cannotHold(
  format: string,
  { checkpoint }: OpenedModel,
  reason: string,
  remedy: string,
): LowbitError {
  return new LowbitError(
    'UNSUPPORTED_MODEL',
    `${format} cannot hold ${checkpoint.folder}, as ${reason}. ${remedy}`,
  );
}

export function requantize(recipe: string): string {
  return `Quantize the float model with ${recipe}, and export that.`;
}

/** Why a runtime that only multiplies codes and scales would compute something else, if it would. */
export function extraAroundProduct({
  smoothing,
  hadamard,
  activations,
  activationBlocks,
  activationClip,
  correction,
}: PackedLayout): string | undefined {
  if (smoothing || hadamard) return 'transforms its input';
  // llama.cpp rounds each block's inputs in the same way.
  if (activations !== 'float' && (!activationBlocks || activationClip)) return 'rounds its input';
  return correction && 'corrects its output';
}

/** The same for the whole model. */
export function extraBetweenLayers({ manifest }: OpenedModel): string | undefined {
  if (manifest?.rotation) return 'it is rotated';
  return manifest?.attention && 'it rounds the operands of attention';
}

export function warnOfCache({ model: { manifest }, warn }: ExportJob): void {
  if (manifest && isPackedCache(manifest.kv_cache))
    warn(`The model runs with a KV cache of ${manifest.kv_cache}, and the export does not say so.`);
}
