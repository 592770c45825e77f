// Accuracy on multiple-choice questions: a model answers with the choice that it finds most likely.
import { checkInteger } from '../common/arguments.js';
import { LowbitError, notFinite } from '../common/errors.js';
import { sumOf } from '../common/numbers.js';
import type { JobOptions } from '../common/progress.js';
import type { CacheFormat } from '../formats/cache.js';
import { DATA_LIMITS } from '../io/data/limits.js';
import { type CheckedQuestion, type QuestionSource, readQuestions } from '../io/data/questions.js';
import type { OpenedModel } from '../models/open.js';
import { type EngineOptions, withEngine } from '../native/engine.js';
import type { PageLayout } from '../native/operations.js';
import { Network } from '../runtime/network.js';
import { endingsOf } from './choice-tokens.js';
import { type Ending, type EndingPasses, planEndings } from './ending-passes.js';

export interface EvaluateChoicesOptions extends EngineOptions, JobOptions {
  model: string;
  /** Rows of `context`, `choices` and `label`. */
  choices: QuestionSource;
  /** The model to compare with, usually the float one. */
  reference?: string;
  /** Use only the first so many questions. */
  limit?: number;
  /** The most tokens that the model reads for a choice. Defaults to the model's context. */
  context?: number;
  /** The model's KV cache, in place of the one it was saved with. The reference keeps its own. */
  kvCache?: CacheFormat;
}

export interface Answer {
  /** Of each choice, in nats. */
  logLikelihoods: number[];
  /** The index of the most likely choice. */
  choice: number;
  /** The same, with each log-likelihood divided by its choice's length in characters. */
  normalizedChoice: number;
  label: number;
}

export interface ChoiceEvaluation {
  accuracy: number;
  normalizedAccuracy: number;
  /** Of `accuracy`. These two are 0 for a single question. */
  standardError: number;
  normalizedStandardError: number;
  /** These four are null without a reference. */
  referenceAccuracy: number | null;
  referenceNormalizedAccuracy: number | null;
  /** The share of questions that the model and the reference answer differently. */
  changedAnswers: number | null;
  changedNormalizedAnswers: number | null;
  questions: number;
  /** How many the model computed. */
  tokens: number;
  /** In the order of the questions. */
  answers: Answer[];
  warnings: string[];
}

export interface Answers {
  answers: Answer[];
  tokens: number;
}

type Settings = Omit<EvaluateChoicesOptions, 'model' | 'choices' | 'reference' | 'limit'>;

/** A model's questions, as its tokens. */
export interface Exam {
  model: OpenedModel;
  questions: readonly CheckedQuestion[];
  endings: Ending[];
  warnings: string[];
}

export async function loadQuestions({
  choices,
  limit,
  signal,
}: Pick<EvaluateChoicesOptions, 'choices' | 'limit' | 'signal'>): Promise<{
  questions: CheckedQuestion[];
  warnings: string[];
}> {
  const most = DATA_LIMITS.evaluatedChoices;
  const questions = await readQuestions(choices, checkInteger('limit', limit ?? most, 1, most), signal);
  const isShort = limit !== undefined && questions.length < limit;
  return {
    questions,
    warnings: isShort ? [`The data has only ${questions.length} of the ${limit} questions asked for.`] : [],
  };
}

/** Refuses what the model cannot answer, before any weights are read. */
export async function prepareExam(
  model: OpenedModel,
  questions: readonly CheckedQuestion[],
  { context, signal }: Settings,
): Promise<Exam> {
  const { kind, context: longest } = model.architecture;
  if (kind === 'encoder')
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${model.checkpoint.source} is an encoder, and only a decoder can answer multiple-choice questions.`,
    );
  const window = checkInteger('context', context ?? longest, 1, longest);
  const { endings, cutQuestions } = await endingsOf(model, questions, window, signal);
  const cut = `The contexts of ${cutQuestions} of the questions lost their start, to fit ${window} tokens.`;
  return { model, questions, endings, warnings: cutQuestions > 0 ? [cut] : [] };
}

function logLikelihoodsOf(
  { model, endings }: Exam,
  settings: Settings,
): Promise<{ sums: number[]; tokens: number }> {
  const { onProgress, signal } = settings;
  const planFor = (layout: PageLayout): EndingPasses =>
    planEndings(endings, layout, model.architecture.shortContext);
  return withEngine(settings, async (engine) => {
    const network = await Network.load(engine, model, model.architecture, {
      ...settings,
      cachePages: (layout) => planFor(layout).pages,
    });
    try {
      const { tokens, passes } = planFor(network.cache.layout);
      const sums = endings.map(() => 0);
      let done = 0;
      onProgress?.({ stage: 'evaluate', done, total: tokens });
      for (const pieces of passes) {
        signal?.throwIfAborted();
        const pass = network.forward(pieces);
        let row = 0;
        const scoring = pieces
          .filter(({ outputs }) => outputs > 0)
          .map(async ({ ending, outputs, targets }) => {
            const logits = pass.logits.rowRange((row += outputs) - outputs, outputs);
            const [loss] = await engine.run('score', { logits, targets });
            sums[ending]! -= loss!;
          });
        await Promise.all([pass.done, ...scoring]);
        if (!pieces.every(({ ending }) => Number.isFinite(sums[ending])))
          throw notFinite('The tensor "logits"');
        done += sumOf(pieces, (piece) => piece.tokens.length);
        onProgress?.({ stage: 'evaluate', done, total: tokens });
      }
      return { sums, tokens };
    } finally {
      network.release();
    }
  });
}

/** The first of equals. */
function largestAt(values: readonly number[]): number {
  return values.indexOf(Math.max(...values));
}

export async function takeExam(exam: Exam, settings: Settings): Promise<Answers> {
  const { sums, tokens } = await logLikelihoodsOf(exam, settings);
  let end = 0;
  const answers = exam.questions.map(({ choices, label }): Answer => {
    const logLikelihoods = sums.slice(end, (end += choices.length));
    const perCharacter = choices.map((text, at) =>
      text ? logLikelihoods[at]! / [...text].length : -Infinity,
    );
    return {
      logLikelihoods,
      choice: largestAt(logLikelihoods),
      normalizedChoice: largestAt(perCharacter),
      label,
    };
  });
  return { answers, tokens };
}

/** The sample's standard deviation, over the root of its size. */
export function standardErrorOf(accuracy: number, items: number): number {
  return Math.sqrt((accuracy * (1 - accuracy)) / Math.max(1, items - 1));
}

/** The figures of a model's answers, beside a reference's to the same questions. */
export function markAnswers(
  answers: readonly Answer[],
  reference?: readonly Answer[],
): Omit<ChoiceEvaluation, 'tokens' | 'answers' | 'warnings'> {
  const questions = answers.length;
  const [plain, normalized] = (['choice', 'normalizedChoice'] as const).map((key) => {
    const accuracyOf = (all: readonly Answer[]): number =>
      all.filter((answer) => answer[key] === answer.label).length / questions;
    const accuracy = accuracyOf(answers);
    return {
      accuracy,
      error: standardErrorOf(accuracy, questions),
      reference: reference ? accuracyOf(reference) : null,
      changed: reference
        ? answers.filter((answer, at) => answer[key] !== reference[at]![key]).length / questions
        : null,
    };
  });
  return {
    accuracy: plain!.accuracy,
    normalizedAccuracy: normalized!.accuracy,
    standardError: plain!.error,
    normalizedStandardError: normalized!.error,
    referenceAccuracy: plain!.reference,
    referenceNormalizedAccuracy: normalized!.reference,
    changedAnswers: plain!.changed,
    changedNormalizedAnswers: normalized!.changed,
    questions,
  };
}
