// What every model of a comparison is given and measured on. Each file is read once, as it may be a pipe.
import { invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { type EvaluateChoicesOptions, type Exam, loadQuestions, prepareExam } from '../eval/choices.js';
import { type EvaluateClassesOptions, type Quiz, readQuiz } from '../eval/classes.js';
import { linesOf } from '../eval/lines.js';
import { type EvaluateOptions, loadEvaluationText, windowLength, windowsOf } from '../eval/text.js';
import { imageFilesOf } from '../io/data/image-folder.js';
import { stampOfFile } from '../io/file-stamps.js';
import { digestOf } from '../io/journal.js';
import { CHARACTERS_PER_TOKEN, type Corpus, textColumn } from '../io/text-source.js';
import { checkTemplate } from '../models/corpus-tokens.js';
import { withEncoder } from '../models/encoder.js';
import type { OpenedModel } from '../models/open.js';
import { frameFiles, pictureOf } from '../models/pictures.js';
import { loadCalibration, type LocalQuantizeOptions, type Request } from '../pipeline/quantize-options.js';
import type { Window } from '../runtime/batch.js';

export type TermOptions = Omit<EvaluateOptions, 'text' | 'reference' | 'kvCache'> &
  Partial<Pick<EvaluateOptions, 'text'>> &
  Pick<EvaluateClassesOptions, 'labels' | 'images'> &
  Pick<LocalQuantizeOptions, 'calibration'> &
  Partial<Pick<EvaluateChoicesOptions, 'choices' | 'limit'>>;

export interface Terms {
  /** A classifier has a quiz in its place. */
  text?: Corpus;
  quiz?: Quiz;
  calibration?: Corpus;
  /** A folder of images, which each job reads for itself. */
  calibrationImages?: string;
  calibrationDigest?: string;
  context?: number;
  windows: number;
  /** The tokens in a window of the text. */
  window: number;
  /** Of the text, for the speeds and the layers' errors. */
  sample: Window;
  /** The float model's. */
  exam?: Exam;
  /** Of all that a model's figures depend on. */
  digest: string;
}

const SAMPLE_TOKENS = 512;

/** Changes with any of the files. */
async function stampsOf(files: readonly string[]): Promise<string> {
  const stamps: unknown[] = [];
  for (const file of files) stamps.push([file, await stampOfFile(file)]);
  return digestOf(JSON.stringify(stamps));
}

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

async function readClassTerms(options: TermOptions, source: OpenedModel, request?: Request): Promise<Terms> {
  const { images, signal } = options;
  const unused = [
    'text',
    'context',
    'windows',
    'choices',
    ...(images === undefined ? [] : (['labels', 'column'] as const)),
  ] as const;
  const stray = unused.find((key) => options[key] !== undefined);
  if (stray)
    throw new LowbitError(
      'INVALID_ARGUMENT',
      `The option "${stray}" does not apply to a comparison on "${images === undefined ? 'labels' : 'images'}".`,
    );
  const quiz = await readQuiz(source, options);
  const first = [quiz.inputs[0]!].flat()[0]!;
  const { context } = source.architecture;
  const terms = (own: Pick<Terms, 'sample' | 'calibrationDigest'>, stamps?: unknown): Terms => ({
    ...own,
    quiz,
    windows: quiz.inputs.length,
    window: Math.min(context, SAMPLE_TOKENS),
    digest: digestOf(JSON.stringify([quiz.inputs, quiz.classes, stamps, own.calibrationDigest])),
  });
  if (images !== undefined) {
    const folder = options.calibration;
    const files = folder === undefined ? undefined : await imageFilesOf('calibration', folder, signal);
    const sample = pictureOf(source, (await frameFiles(source, [first], signal))[0]!);
    const calibrationDigest = files && (await stampsOf(files));
    return {
      ...terms({ sample, calibrationDigest }, await stampsOf(quiz.inputs as string[])),
      calibrationImages: folder as string | undefined,
    };
  }
  const column = textColumn(options.column);
  if (column.explicit && options.calibration === undefined)
    throw column.cannotApply('no calibration data is given');
  const calibration =
    options.calibration === undefined
      ? undefined
      : await loadCalibration(options.calibration, request!, { column, signal });
  const passage = quiz.inputs
    .flat()
    .slice(0, SAMPLE_TOKENS)
    .join(' ')
    .slice(0, SAMPLE_TOKENS * CHARACTERS_PER_TOKEN);
  const sample = (await withEncoder(source, (encode) => encode(passage), signal)).slice(
    0,
    Math.min(context, SAMPLE_TOKENS),
  );
  return { ...terms({ sample, calibrationDigest: calibration?.digest }), calibration };
}

/** Refuses data that cannot be used, before anything is quantized. All recipes sample their data as `request` does. */
export async function readTerms(
  options: TermOptions,
  source: OpenedModel,
  request?: Request,
): Promise<Terms> {
  const isEncoder = source.architecture.kind === 'encoder';
  if (options.labels !== undefined || options.images !== undefined)
    return readClassTerms(options, source, request);
  if (source.architecture.classifier)
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${source.checkpoint.source} is a classifier, which is compared on labels (--labels) or images (--images).`,
    );
  const { context, signal, windows = isEncoder ? 512 : 32 } = options;
  if (isEncoder && context !== undefined) throw invalidArgument('context', 'absent for an encoder', context);
  const column = textColumn(options.column, { shared: options.calibration !== undefined });
  const text = await loadEvaluationText({ ...options, text: options.text!, windows }, { column, signal });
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
  return {
    text,
    calibration,
    calibrationDigest: calibration?.digest,
    context,
    windows,
    window,
    sample: sample!,
    exam,
    digest,
  };
}
