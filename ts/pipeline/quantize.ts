import { resolve } from 'node:path';
import { drawnPictures, type Pictures, picturesOfFolder } from '../calibration/pictures.js';
import { sampledWindows } from '../calibration/sampled-text.js';
import { randomWindows, sentencesOfText, windowsOfText } from '../calibration/text.js';
import { checkOptions, checkString } from '../common/arguments.js';
import type { JobOptions } from '../common/progress.js';
import { VERSION } from '../common/version.js';
import { CheckpointWriter } from '../io/checkpoint-writer.js';
import { holdsImages } from '../io/data/image-folder.js';
import { digestOf } from '../io/journal.js';
import { Staging, withStaging } from '../io/staging.js';
import { type Corpus, textColumn } from '../io/text-source.js';
import { checkTemplate } from '../models/corpus-tokens.js';
import { measureModel, type ModelSize } from '../models/inspect.js';
import { openFloatModel, openModel } from '../models/open.js';
import { checkEngineOptions, ENGINE_OPTIONS, withEngine } from '../native/engine.js';
import { settingsByLayer } from '../recipes/resolve.js';
import type { Window } from '../runtime/batch.js';
import { wholeGraph } from '../runtime/graph.js';
import { stagesOf } from '../runtime/stage.js';
import type { SolveContext } from '../solve/context.js';
import type { SolvePool } from '../solve/pool.js';
import { estimateSeconds } from './duration.js';
import { estimateNeeds, requireMemory } from './estimate.js';
import { Findings } from './findings.js';
import {
  fitRequest,
  type FittedRequest,
  loadCalibration,
  type LocalQuantizeOptions,
  readRequest,
  readsSentences,
} from './quantize-options.js';
import { SavedProgress } from './saved-progress.js';
import { manifestOf } from './stage-writer.js';
import { writeModel } from './write-model.js';

export interface QuantizeResult extends ModelSize {
  output: string;
  /** Where quality is at risk. */
  warnings: string[];
}

async function fill(
  staging: Staging,
  request: FittedRequest,
  { text, pictures }: { text?: Corpus; pictures?: Pictures },
  context: SolveContext & JobOptions,
  findings: Findings = new Findings(staging.journal),
): Promise<void> {
  const { source, model, rotation, size, plan, seed } = request;
  const { onProgress, signal } = context;
  const writer = new CheckpointWriter(staging, source.checkpoint);
  const saved = await SavedProgress.read(writer, stagesOf(model.architecture).length, signal);
  const samplesText = text === undefined && !readsSentences(source) && !source.architecture.pictures;
  const needs = estimateNeeds({ ...request, samplesText, threads: context.engine.threads });
  requireMemory(needs.memoryBytes);
  await staging.requireSpace(needs.diskBytes - writer.bytes);
  const isTimed = onProgress && !context.pool;
  const seconds =
    isTimed && (await estimateSeconds(context, { ...request, samplesText }, (stage) => !!saved.stage(stage)));
  onProgress?.({ stage: 'prepare', done: 0, total: 1, ...needs, ...(seconds && { seconds }) });
  onProgress?.({ stage: 'prepare', done: 1, total: 1 });

  const findWindows = async (): Promise<Window[]> => {
    if (source.architecture.pictures)
      return pictures?.windows ?? drawnPictures(source, size.samples, context);
    if (samplesText) return findings.windows(() => sampledWindows(source, size, context));
    if (text === undefined) return randomWindows(source, size, context);
    // A decoder that embeds can still read chats.
    const hasChats =
      source.architecture.kind === 'decoder' && text.passages.some((passage) => typeof passage !== 'string');
    return (readsSentences(source) && !hasChats ? sentencesOfText : windowsOfText)(
      source,
      text,
      size,
      context,
    );
  };
  const windows = plan && (await findWindows());
  const recipe = plan ? await plan.choose({ ...context, findings, windows: windows! }) : request.recipe;
  const settings = settingsByLayer(recipe, wholeGraph(model.architecture).graph);
  const job = { ...context, model, recipe, settings, writer, saved };
  const encodings = await writeModel(job, async () => windows ?? findWindows());
  signal?.throwIfAborted();
  const manifest = manifestOf(recipe, seed, { rotation, ...encodings });
  await writer.finish({ ...source.checkpoint.config, quantization_config: manifest });
}

/** As `quantize`, with findings that other jobs may have made, calibration data that they have read, and their pool. */
export async function quantizeWith(
  options: LocalQuantizeOptions,
  { findings, calibration, pool }: { findings?: Findings; calibration?: Corpus; pool?: SolvePool } = {},
): Promise<QuantizeResult> {
  checkOptions(options, [
    ...ENGINE_OPTIONS,
    'model',
    'output',
    'recipe',
    'bits',
    'size',
    'calibration',
    'column',
    'samples',
    'seqLen',
    'seed',
    'onProgress',
    'signal',
  ]);
  const { onProgress, signal } = options;
  const output = checkString('output', options.output);
  const asked = await readRequest(options);
  const column = textColumn(options.column);
  if (column.explicit && options.calibration === undefined)
    throw column.cannotApply('no calibration data is given');
  const warnings = new Set<string>();
  const warn = (message: string): void => void warnings.add(message);

  checkEngineOptions(options);
  const given = options.calibration;
  const readText = async (): Promise<Corpus | undefined> =>
    given === undefined ? calibration : loadCalibration(given, asked, { column, signal });
  // Only the model can say whether the images of a folder are its data.
  const early = (await holdsImages(given, signal)) ? undefined : await readText();
  const opened = await openFloatModel(options.model, options);
  const readsImages = opened.architecture.pictures !== undefined;
  if (readsImages && column.explicit) throw column.cannotApply('the model reads images');
  const text = early ?? (readsImages ? undefined : await readText());
  await withEngine(options, async (engine) => {
    const request = fitRequest(asked, opened, engine, warn);
    const { source, recipe, plan, seed, size } = request;
    source.warnings.forEach(warn);
    const pictures =
      readsImages && given !== undefined
        ? await picturesOfFolder(source, given, size.samples, signal)
        : undefined;
    if (pictures && pictures.windows.length < (options.samples ?? 0))
      warn(
        `The calibration folder has ${pictures.windows.length} images, fewer than the ${options.samples} asked for.`,
      );
    if (text) await checkTemplate(source, text, signal);
    const staging = await Staging.open(output, 'folder', source.checkpoint.folder, async () => ({
      'version of lowbit': VERSION,
      model: await source.checkpoint.digest(signal),
      recipe: digestOf(JSON.stringify(recipe)),
      size: plan ? JSON.stringify([plan.bytes, options.recipe === undefined]) : '',
      'calibration text': (text ?? pictures)?.digest ?? '',
      'seed or amount of calibration': JSON.stringify([seed, size]),
    }));
    await withStaging(staging, () =>
      fill(staging, request, { text, pictures }, { engine, seed, pool, warn, onProgress, signal }, findings),
    );
  });
  return { output, ...measureModel(await openModel(resolve(output))), warnings: [...warnings] };
}
