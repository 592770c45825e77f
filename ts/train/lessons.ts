// What a model is trained on, as batches.
import { checkInteger } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { spreadFiles } from '../io/data/image-folder.js';
import { digestOfImages } from '../io/images.js';
import type { Corpus } from '../io/text-source.js';
import { tokensOf } from '../models/corpus-tokens.js';
import { withEncoder } from '../models/encoder.js';
import type { OpenedModel } from '../models/open.js';
import { frameFiles, requirePictures } from '../models/pictures.js';
import { PictureBatches } from './picture-batches.js';
import { Batches, type TrainingSettings } from './trainer.js';

export interface Lessons {
  batches: Pick<Batches, 'at' | 'windows'>;
  digest: string;
  warnings: string[];
}

/** Past so many times through the data, a model learns it by heart. */
const MOST_EPOCHS = 3;

function drawnWindows({ steps, accumulation, batchSize }: TrainingSettings): number {
  return steps * accumulation * batchSize;
}

export async function lessonsOfText(
  model: OpenedModel,
  text: Corpus,
  settings: TrainingSettings,
  signal?: AbortSignal,
): Promise<Lessons> {
  const { tokens, batches } = await withEncoder(
    model,
    async (encode, { closingTokens }) => {
      const all = await tokensOf(encode, text);
      if (model.architecture.kind === 'decoder')
        return { tokens: all.length, batches: new Batches(all, settings) };
      // An encoder reads every text between its special tokens.
      const special = await encode('');
      checkInteger('seqLen', settings.seqLen, special.length + 1, model.architecture.context);
      const opening = special.length - closingTokens;
      return {
        tokens: all.length,
        batches: new Batches(all, settings, [special.subarray(0, opening), special.subarray(opening)]),
      };
    },
    signal,
  );
  if (batches.windows < 1)
    throw new LowbitError(
      'INVALID_TEXT',
      `The text has ${tokens} tokens, and a window of ${settings.seqLen} needs one more than that length.`,
    );
  const epochs = drawnWindows(settings) / batches.windows;
  const warnings: string[] = [];
  if (!text.whole && epochs > 1)
    warnings.push(`Training repeats a sample of ${tokens} tokens, the most that it keeps of a larger text.`);
  else if (epochs > MOST_EPOCHS)
    warnings.push(
      `Training goes through the text ${Math.round(epochs)} times. More text gives a better model.`,
    );
  return { batches, digest: text.digest, warnings };
}

export async function lessonsOfImages(
  model: OpenedModel,
  files: readonly string[],
  settings: TrainingSettings,
  signal?: AbortSignal,
): Promise<Lessons> {
  requirePictures(model);
  // One more batch gives the final loss.
  const most = Math.min(drawnWindows(settings) + settings.batchSize, LIMITS.heldPictures);
  const frames = await frameFiles(model, spreadFiles(files, most), signal);
  const epochs = drawnWindows(settings) / frames.length;
  const warnings: string[] = [];
  if (frames.length < files.length && epochs > 1)
    warnings.push(
      `Training repeats a sample of ${frames.length} images, the most that it keeps of a larger folder.`,
    );
  else if (epochs > MOST_EPOCHS)
    warnings.push(
      `Training goes through the images ${Math.round(epochs)} times. More images give a better model.`,
    );
  return { batches: new PictureBatches(model, frames, settings), digest: digestOfImages(frames), warnings };
}
