// The entry to every kind of evaluation.
import { checkOptions } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { checkCacheFormat } from '../formats/cache.js';
import type { LabelSource } from '../io/data/labels.js';
import { textColumn } from '../io/text-source.js';
import { openModel } from '../models/open.js';
import { ENGINE_OPTIONS } from '../native/engine.js';
import {
  type ChoiceEvaluation,
  type EvaluateChoicesOptions,
  loadQuestions,
  markAnswers,
  prepareExam,
  takeExam,
} from './choices.js';
import {
  checkSameClasses,
  type ClassEvaluation,
  type EvaluateClassesOptions,
  readQuiz,
  takeQuiz,
} from './classes.js';
import { type EvaluateOptions, type Evaluation, evaluateOn, loadEvaluationText, shortfall } from './text.js';

const SHARED_OPTIONS = [...ENGINE_OPTIONS, 'model', 'reference', 'onProgress', 'signal'] as const;

/** What each kind of data takes beside those. */
const OWN_OPTIONS = {
  choices: ['choices', 'limit', 'context', 'kvCache'],
  labels: ['labels', 'limit'],
  images: ['images', 'limit'],
  text: ['text', 'column', 'windows', 'context', 'kvCache'],
} as const;

type DataKind = keyof typeof OWN_OPTIONS;

async function evaluateText(options: EvaluateOptions): Promise<Evaluation> {
  const text = await loadEvaluationText(options, {
    column: textColumn(options.column),
    signal: options.signal,
  });
  const found = await evaluateOn(text, options);
  return { ...found, warnings: [...found.warnings, ...shortfall(found.windows, options.windows)] };
}

/** One model is in memory at a time, and each reads the questions with its own tokenizer. */
async function evaluateChoices(options: EvaluateChoicesOptions): Promise<ChoiceEvaluation> {
  const { questions, warnings } = await loadQuestions(options);
  const exams = [];
  for (const source of [options.model, ...(options.reference === undefined ? [] : [options.reference])]) {
    const exam = await prepareExam(await openModel(source, options), questions, options);
    warnings.push(...exam.model.warnings, ...exam.warnings);
    exams.push(exam);
  }
  const { answers, tokens } = await takeExam(exams[0]!, options);
  const reference = exams[1] && (await takeExam(exams[1], { ...options, kvCache: undefined }));
  return { ...markAnswers(answers, reference?.answers), tokens, answers, warnings: [...new Set(warnings)] };
}

async function evaluateClasses(options: EvaluateClassesOptions): Promise<ClassEvaluation> {
  const model = await openModel(options.model, options);
  const quiz = await readQuiz(model, options);
  const reference = options.reference === undefined ? [] : [await openModel(options.reference, options)];
  for (const other of reference) checkSameClasses(model, other);
  const models = [model, ...reference];
  const found = await takeQuiz(
    quiz,
    models.map(({ checkpoint }) => checkpoint.source),
    options,
  );
  return { ...found, warnings: [...new Set([quiz, ...models].flatMap(({ warnings }) => warnings))] };
}

/** A classifier's accuracy on labelled texts or on images. */
export function evaluate(
  options: EvaluateClassesOptions & ({ labels: LabelSource } | { images: string }),
): Promise<ClassEvaluation>;
/** Accuracy on multiple-choice questions, as lm-evaluation-harness scores them. */
export function evaluate(options: EvaluateChoicesOptions): Promise<ChoiceEvaluation>;
/** Perplexity on a text, and the distance from a reference model. */
export function evaluate(options: EvaluateOptions): Promise<Evaluation>;
export async function evaluate(
  given: EvaluateOptions | EvaluateChoicesOptions | EvaluateClassesOptions,
): Promise<Evaluation | ChoiceEvaluation | ClassEvaluation> {
  const options = given as EvaluateOptions & EvaluateChoicesOptions & EvaluateClassesOptions;
  const all = [...new Set(Object.values(OWN_OPTIONS).flat())];
  checkOptions(options, [...SHARED_OPTIONS, ...all]);
  checkCacheFormat(options.kvCache);
  const kind = (Object.keys(OWN_OPTIONS) as DataKind[]).find((key) => options[key] !== undefined);
  if (!kind)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected text (--text), choices (--choices), labels (--labels) or images (--images) to evaluate on, but got none.',
    );
  const own: readonly string[] = OWN_OPTIONS[kind];
  const stray = all.find((key) => options[key] !== undefined && !own.includes(key));
  if (stray)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `The option "${stray}" does not apply to an evaluation on "${kind}".`,
    );
  if (kind === 'text') return evaluateText(options);
  return kind === 'choices' ? evaluateChoices(options) : evaluateClasses(options);
}
