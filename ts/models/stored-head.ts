// A head that config.json ties to the embedding, and that the checkpoint stores as well.
import type { Checkpoint } from '../io/checkpoint.js';
import { checksumOf } from '../io/tensor-store.js';
import type { Architecture } from '../runtime/graph.js';
import { embeddingStage } from '../runtime/stage.js';

export const HEAD = 'lm_head.weight';

/** The embedding's tensor, if it serves as the head. */
export function tiedEmbedding(architecture: Architecture): string | undefined {
  const name = embeddingStage(architecture)
    .graph.layers()
    .find(({ role }) => role === 'head')?.name;
  return name && `${name}.weight`;
}

/** Leaves out a head that is a copy of the embedding. One that differs is used, as in transformers, so the config unties it. */
export async function settleStoredHead(
  checkpoint: Checkpoint,
  architecture: Architecture,
  onUntied: () => void,
): Promise<Checkpoint> {
  const { tensors, config } = checkpoint;
  const [embedding, head] = [tensors.get(tiedEmbedding(architecture) ?? ''), tensors.get(HEAD)];
  if (!embedding || !head || embedding === head) return checkpoint;
  const isCopy =
    head.dtype === embedding.dtype &&
    (await checksumOf(checkpoint, HEAD)) === (await checksumOf(checkpoint, embedding.name));
  if (isCopy) return { ...checkpoint, tensors: new Map([...tensors].filter(([name]) => name !== HEAD)) };
  onUntied();
  return { ...checkpoint, config: { ...config, tie_word_embeddings: false } };
}
