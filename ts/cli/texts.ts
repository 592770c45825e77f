// The commands that answer for each text of a file.
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { evenSpans } from '../common/spans.js';
import { loadModel } from '../inference/load-model.js';
import type { Model } from '../inference/model.js';
import type { TextOptions } from '../inference/text-tasks.js';
import { textColumn } from '../io/text-source.js';
import { readTexts } from '../io/text.js';
import type { Invocation } from './command.js';

export interface TextFlags extends Omit<TextOptions, 'signal'> {
  text: string;
  column?: string;
}

const TEXTS_PER_CALL = 256;

async function answerEach<Answer>(
  { model: source, flags: { text, column, prompt, promptName }, engine, job }: Invocation<TextFlags>,
  ask: (model: Model, texts: string[], options: TextOptions, total: number) => Promise<Answer[]>,
): Promise<{ answers: Answer[]; warnings: string[] }> {
  const { onProgress, signal } = job;
  const texts = await readTexts(text, textColumn(column), signal);
  const model = await loadModel(source, { ...engine, ...job, onWarning: () => {} });
  try {
    const answers: Answer[] = [];
    for (const { first, count } of evenSpans(texts.length, TEXTS_PER_CALL)) {
      onProgress({ stage: 'evaluate', done: first, total: texts.length });
      answers.push(
        ...(await ask(
          model,
          texts.slice(first, first + count),
          { prompt, promptName, signal },
          texts.length,
        )),
      );
    }
    return { answers, warnings: [...model.warnings] };
  } finally {
    await model.dispose();
  }
}

export async function runEmbed(
  invocation: Invocation<TextFlags>,
): Promise<{ embeddings: number[][]; warnings: string[] }> {
  const { answers, warnings } = await answerEach(invocation, async (model, texts, options, total) => {
    const vectors = await model.embed(texts, options);
    if (total * vectors[0]!.length > LIMITS.printedValues)
      throw new LowbitError(
        'LIMIT_EXCEEDED',
        `${total} vectors of ${vectors[0]!.length} values pass the limit of ${LIMITS.printedValues} printed values. Split the file, or call embed().`,
      );
    // Nine digits tell any two 32-bit floats apart.
    return vectors.map((vector) => Array.from(vector, (value) => Number(value.toPrecision(9))));
  });
  return { embeddings: answers, warnings };
}

export async function runRerank(
  invocation: Invocation<TextFlags & { query: string }>,
): Promise<{ scores: number[]; warnings: string[] }> {
  const { answers, warnings } = await answerEach(invocation, (model, texts, options) =>
    model.rerank(invocation.flags.query, texts, options),
  );
  return { scores: answers, warnings };
}
