// The entry to every kind of evaluation.
import { checkOptions } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { checkCacheFormat } from '../formats/cache.js';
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
import { type EvaluateOptions, type Evaluation, evaluateOn, loadEvaluationText, shortfall } from './text.js';

const SHARED_OPTIONS = [
  ...ENGINE_OPTIONS,
  'model',
  'reference',
  'context',
  'kvCache',
  'onProgress',
  'signal',
] as const;
const TEXT_OPTIONS = ['text', 'column', 'windows'] as const;
const CHOICE_OPTIONS = ['choices', 'limit'] as const;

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

/** Accuracy on multiple-choice questions, as lm-evaluation-harness scores them. */
export function evaluate(options: EvaluateChoicesOptions): Promise<ChoiceEvaluation>;
/** Perplexity on a text, and the distance from a reference model. */
export function evaluate(options: EvaluateOptions): Promise<Evaluation>;
export async function evaluate(
  given: EvaluateOptions | EvaluateChoicesOptions,
): Promise<Evaluation | ChoiceEvaluation> {
  const options = given as EvaluateOptions & EvaluateChoicesOptions;
  checkOptions(options, [...SHARED_OPTIONS, ...TEXT_OPTIONS, ...CHOICE_OPTIONS]);
  checkCacheFormat(options.kvCache);
  if (options.text === undefined && options.choices === undefined)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      'Expected text (--text) or choices (--choices) to evaluate on, but got neither.',
    );
  const [kind, others] = options.choices === undefined ? ['text', CHOICE_OPTIONS] : ['choices', TEXT_OPTIONS];
  const stray = others.find((key) => options[key] !== undefined);
  if (stray)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `The option "${stray}" does not apply to an evaluation on "${kind}".`,
    );
  return kind === 'text' ? evaluateText(options) : evaluateChoices(options);
}
