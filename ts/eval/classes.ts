// Accuracy of a classifier, on labelled texts or on images.
import { checkInteger } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import type { JobOptions } from '../common/progress.js';
import { evenSpans } from '../common/spans.js';
import type { TextInput } from '../inference/text-inputs.js';
import { classesOf, imageFilesOf, spreadFiles } from '../io/data/image-folder.js';
import { type LabelSource, readLabelledTexts } from '../io/data/labels.js';
import { DATA_LIMITS } from '../io/data/limits.js';
import type { OpenedModel } from '../models/open.js';
import { requirePictures } from '../models/pictures.js';
import type { EngineOptions } from '../native/engine.js';
import { standardErrorOf } from './choices.js';
import { divergence, labelOf, withModels } from './lines.js';

export interface EvaluateClassesOptions extends EngineOptions, JobOptions {
  model: string;
  /** For a text classifier: rows of `text` and `label`. */
  labels?: LabelSource;
  /** For an image classifier: a folder with a folder for each class, or with files named by their class's index. */
  images?: string;
  /** The model to compare with, usually the float one. */
  reference?: string;
  /** Use only the first so many texts, or so many images from all over the folder. */
  limit?: number;
}

export interface ClassEvaluation {
  accuracy: number;
  /** 0 for a single item. */
  standardError: number;
  /** These three are null without a reference. */
  referenceAccuracy: number | null;
  /** The share of items that the model and the reference put in different classes. */
  changedAnswers: number | null;
  /** The mean, from the reference's probabilities, in nats. */
  klDivergence: number | null;
  /** How many texts or images were scored. */
  items: number;
  /** The model's class for each, in their order. */
  predictions: number[];
  warnings: string[];
}

/** Texts, or the paths of images, with their classes. */
export interface Quiz {
  inputs: readonly TextInput[];
  classes: readonly number[];
  warnings: string[];
}

const ITEMS_PER_CALL = 64;

/** Refuses what the model cannot be scored on, before any weights are read. */
export async function readQuiz(
  model: OpenedModel,
  { labels, images, limit, signal }: Pick<EvaluateClassesOptions, 'labels' | 'images' | 'limit' | 'signal'>,
): Promise<Quiz> {
  const { architecture, checkpoint } = model;
  const most = checkInteger('limit', limit ?? DATA_LIMITS.folderEntries, 1, DATA_LIMITS.folderEntries);
  const names = architecture.classifier?.labels ?? [];
  if (images !== undefined) requirePictures(model);
  else if (architecture.pictures)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${checkpoint.source} reads images. Score it on a folder of them (--images).`,
    );
  if (names.length < 2)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${checkpoint.source} is no classifier of two or more labels, so it has no accuracy on them.`,
    );
  let items: { input: TextInput; label: number }[];
  if (images === undefined) {
    items = await readLabelledTexts(labels!, names, most, signal);
  } else {
    const files = await imageFilesOf('images', images, signal);
    items = spreadFiles(
      classesOf(images, files, names).map((label, at) => ({ input: files[at]!, label })),
      most,
    );
  }
  const isShort = limit !== undefined && items.length < limit;
  return {
    inputs: items.map(({ input }) => input),
    classes: items.map(({ label }) => label),
    warnings: isShort ? [`The data has only ${items.length} of the ${limit} items asked for.`] : [],
  };
}

export function checkSameClasses(model: OpenedModel, reference: OpenedModel): void {
  const [own, theirs] = [model, reference].map(({ architecture: { classifier, pictures } }) =>
    classifier ? `${classifier.labels.length} classes of ${pictures ? 'images' : 'text'}` : 'no classes',
  );
  if (own !== theirs)
    throw new LowbitError('INVALID_ARGUMENT', `The model has ${own}, and its reference ${theirs}.`);
}

/** `sources` are the model, and its reference if it has one. */
export function takeQuiz(
  { inputs, classes }: Quiz,
  sources: readonly string[],
  job: EngineOptions & JobOptions,
): Promise<Omit<ClassEvaluation, 'warnings'>> {
  const { onProgress, signal } = job;
  const items = inputs.length;
  return withModels(sources, job, async ([model, reference]) => {
    const [predictions, expected]: [number[], number[]] = [[], []];
    let sum = 0;
    onProgress?.({ stage: 'evaluate', done: 0, total: items });
    for (const { first, count } of evenSpans(items, ITEMS_PER_CALL)) {
      const some = inputs.slice(first, first + count);
      const logits = await model!.classify(some, { signal });
      predictions.push(...logits.map(labelOf));
      for (const [at, wanted] of ((await reference?.classify(some, { signal })) ?? []).entries()) {
        expected.push(labelOf(wanted));
        sum += divergence(logits[at]!, wanted);
      }
      onProgress?.({ stage: 'evaluate', done: first + count, total: items });
    }
    const count = (a: readonly number[], b: readonly number[]): number =>
      a.filter((own, at) => own === b[at]).length;
    const accuracy = count(predictions, classes) / items;
    return {
      accuracy,
      standardError: standardErrorOf(accuracy, items),
      referenceAccuracy: reference ? count(expected, classes) / items : null,
      changedAnswers: reference ? (items - count(predictions, expected)) / items : null,
      klDivergence: reference ? sum / items : null,
      items,
      predictions,
    };
  });
}
