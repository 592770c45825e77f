// What `quantize` keeps of its work, so that the same call can go on after it was stopped.
import type { Manifest } from '../formats/manifest.js';
import type { Encoding } from '../formats/packed-layer.js';
import type { CheckpointWriter } from '../io/checkpoint-writer.js';
import type { Journal } from '../io/journal.js';
import type { TensorStore } from '../io/tensor-store.js';

/** All that a stage gives beside its shard. */
export interface StageResult {
  layers: Record<string, Encoding>;
  attention: NonNullable<Manifest['attention']>;
  warnings: string[];
}

export interface SavedStage extends StageResult {
  shard: TensorStore;
}

export class SavedProgress {
  readonly #stages = new Map<number, SavedStage>();
  readonly #journal: Journal;

  private constructor(private readonly writer: CheckpointWriter) {
    this.#journal = writer.staging.journal;
  }

  /** Takes up each stage whose record and shard are both whole. */
  static async read(writer: CheckpointWriter, stages: number, signal?: AbortSignal): Promise<SavedProgress> {
    const progress = new SavedProgress(writer);
    for (let index = 0; index < stages; index++) {
      signal?.throwIfAborted();
      const record = progress.#journal.saved<StageResult & { digest: string }>(`stage-${index}`);
      if (!record || record.digest !== (await writer.digestOfShard(index))) continue;
      progress.#stages.set(index, { ...record, shard: await writer.keepShard(index) });
    }
    return progress;
  }

  stage(index: number): SavedStage | undefined {
    return this.#stages.get(index);
  }

  /** Once its shard is written. A stage without tensors has none, and no work to lose. */
  async saveStage(index: number, result: StageResult): Promise<void> {
    const digest = await this.writer.digestOfShard(index);
    if (digest) await this.#journal.save(`stage-${index}`, { ...result, digest });
  }

  /** Those that the clipping search had found, in its order. */
  earlierRatios(): number[] {
    return [...(this.#journal.saved<number[]>('ratios') ?? [])];
  }

  saveRatios(ratios: readonly number[]): Promise<void> {
    return this.#journal.save('ratios', ratios);
  }
}
