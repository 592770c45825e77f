// A model's tokenizer, for jobs that hold no loaded model.
import { LowbitError } from '../common/errors.js';
import { Tokenizer } from '../io/tokenizer.js';
import type { OpenedModel } from './open.js';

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
