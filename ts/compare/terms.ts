// What every model of a comparison is given and measured on. Each file is read once, as it may be a pipe.
import { invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { type EvaluateChoicesOptions, type Exam, loadQuestions, prepareExam } from '../eval/choices.js';
import { linesOf } from '../eval/lines.js';
import { type EvaluateOptions, loadEvaluationText, windowLength, windowsOf } from '../eval/text.js';
import { digestOf } from '../io/journal.js';
import { type Corpus, textColumn } from '../io/text-source.js';
import { checkTemplate } from '../models/corpus-tokens.js';
import type { OpenedModel } from '../models/open.js';
import { loadCalibration, type QuantizeOptions, type Request } from '../pipeline/quantize-options.js';

export type TermOptions = Omit<EvaluateOptions, 'reference' | 'kvCache'> &
  Pick<QuantizeOptions, 'calibration'> &
  Partial<Pick<EvaluateChoicesOptions, 'choices' | 'limit'>>;

export interface Terms {
  text: Corpus;
  calibration?: Corpus;
  context?: number;
  windows: number;
  /** The tokens in a window of the text. */
  window: number;
  /** Of the text, for the speeds and the layers' errors. */
  sample: Int32Array;
  /** The float model's. */
  exam?: Exam;
  /** Of all that a model's figures depend on. */
  digest: string;
}

const SAMPLE_TOKENS = 512;

async function readExam(
  { choices, limit, signal }: TermOptions,
  source: OpenedModel,
): Promise<Exam | undefined> {
  if (choices === undefined) {
    if (limit === undefined) return undefined;
    throw new LowbitError('INVALID_ARGUMENT', 'The option "limit" cannot apply: no choices are given.');
  }
  const { questions, warnings } = await loadQuestions({ choices, limit, signal });
  const exam = await prepareExam(source, questions, { signal });
  return { ...exam, warnings: [...warnings, ...exam.warnings] };
}

/** Refuses data that cannot be used, before anything is quantized. All recipes sample their data as `request` does. */
export async function readTerms(
  options: TermOptions,
  source: OpenedModel,
  request?: Request,
): Promise<Terms> {
  const isEncoder = source.architecture.kind === 'encoder';
  if (source.architecture.classifier)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${source.checkpoint.source} is a classifier, and compare takes language models and embedders.`,
    );
  const { context, signal, windows = isEncoder ? 512 : 32 } = options;
  if (isEncoder && context !== undefined) throw invalidArgument('context', 'absent for an encoder', context);
  const column = textColumn(options.column, { shared: options.calibration !== undefined });
  const text = await loadEvaluationText({ ...options, windows }, { column, signal });
  const calibration =
    options.calibration === undefined
      ? undefined
      : await loadCalibration(options.calibration, request!, { column, signal });
  if (column.shared && column.explicit && !column.applied)
    throw column.cannotApply('neither the text nor the calibration data has it');
  if (isEncoder) linesOf(text, 1);
  await checkTemplate(source, text, signal);
  if (calibration) await checkTemplate(source, calibration, signal);
  const window = windowLength([source], context);
  const [sample] = await windowsOf(source, text, Math.min(SAMPLE_TOKENS, window), 1, signal);
  const exam = await readExam(options, source);
  const questions = exam?.questions.map((question) => [question.context, question.choices, question.label]);
  const digest = digestOf(JSON.stringify([text.digest, calibration?.digest, context, windows, questions]));
  return { text, calibration, context, windows, window, sample: sample!, exam, digest };
}
