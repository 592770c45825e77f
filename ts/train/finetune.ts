import { resolve } from 'node:path';
import type { Progress } from '../common/progress.js';
import { CheckpointWriter } from '../io/checkpoint-writer.js';
import { imageFilesOf } from '../io/data/image-folder.js';
import { statIfPresent } from '../io/files.js';
import { digestOf } from '../io/journal.js';
import { Staging, withStaging } from '../io/staging.js';
import type { Corpus } from '../io/text-source.js';
import { measureModel } from '../models/inspect.js';
import { type OpenedModel, openFloatModel, openModel } from '../models/open.js';
import { checkEngineOptions, type Engine, withEngine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import type { QuantizeResult } from '../pipeline/quantize.js';
import { readsSentences } from '../pipeline/quantize-options.js';
import { Network } from '../runtime/network.js';
import { pagesNeeded } from '../runtime/page-pool.js';
import {
  type CheckedOptions,
  checkFinetuneOptions,
  fitSettings,
  type FinetuneOptions,
  loadTrainingText,
} from './finetune-options.js';
import { type Lessons, lessonsOfImages, lessonsOfText } from './lessons.js';
import { planMemory } from './memory.js';
import { Passes } from './passes.js';
import { SavedState, STATE_SUFFIX } from './saved-state.js';
import { scaleStudent, type Student, weightStudent } from './students.js';
import { trainsScales } from './trainable-recipe.js';
import { stateOf, type Trainable, Trainer, type TrainingSettings } from './trainer.js';

export interface FinetuneResult extends QuantizeResult {
  /** The mean loss of a token in each step, those before a resumption included. */
  losses: number[];
  /** Of the saved model, on one more batch. */
  finalLoss: number;
  /** The estimate that was made before the start. */
  memoryBytes: number;
  /** Whether activations were recomputed to stay within `maxMemoryBytes`. */
  recomputed: boolean;
}

interface Job extends Omit<CheckedOptions, 'settings'> {
  engine: Engine;
  options: FinetuneOptions;
  model: OpenedModel;
  student: Student;
  settings: CheckedOptions['settings'] & TrainingSettings;
  batches: Lessons['batches'];
  state: SavedState;
  warnings: Set<string>;
}

async function prepare(
  engine: Engine,
  options: FinetuneOptions,
  checked: CheckedOptions,
  model: OpenedModel,
  data: Corpus | string[],
): Promise<Job> {
  const { recipe } = checked;
  const { architecture, checkpoint } = model;
  const settings = fitSettings(options, checked, architecture);
  const lessons = await (Array.isArray(data)
    ? lessonsOfImages(model, data, settings, options.signal)
    : lessonsOfText(model, data, settings, options.signal));
  const { batches } = lessons;
  const warnings = new Set([...model.warnings, ...lessons.warnings]);
  const path = options.stateFile ?? resolve(options.output) + STATE_SUFFIX;
  const digest = await checkpoint.digest(options.signal);
  const state = new SavedState(path, [recipe, settings, lessons.digest, digest]);

  const { seed, seqLen } = settings;
  // Scales are trained for the recipe as it stands, without the further bits that an embedder would get.
  const {
    bits = readsSentences(model) || architecture.pictures ? recipe.weights.bits : undefined,
    threads,
    device,
    onProgress,
    signal,
  } = options;
  const context = { engine, seed, signal, warn: (message: string): void => void warnings.add(message) };
  const mark = digestOf(JSON.stringify([recipe, seed, seqLen, lessons.digest, digest])).slice(0, 8);
  const quantizing = {
    model: checkpoint.folder,
    output: `${resolve(options.output)}.lowbit-untrained-${mark}`,
    recipe: options.recipe,
    onProgress: (progress: Progress): unknown => progress.stage === 'prepare' || onProgress?.(progress),
  };
  const student = trainsScales(recipe)
    ? scaleStudent(
        context,
        model,
        recipe,
        {
          ...quantizing,
          bits,
          seed,
          threads,
          device,
          signal,
          ...(Array.isArray(data) ? { calibration: options.images } : { seqLen }),
        },
        Array.isArray(data) ? undefined : data,
      )
    : weightStudent(context, model, recipe);
  return { ...checked, engine, options, model, student, settings, batches, state, warnings };
}

/** Runs the steps that `losses` does not have yet, and adds theirs. */
async function train(
  { options, settings, state, saveEvery }: Job,
  trainer: Trainer,
  trainee: Trainable,
  losses: number[],
): Promise<void> {
  const { onProgress, signal } = options;
  const total = settings.steps;
  onProgress?.({ stage: 'train', done: losses.length, total });
  while (losses.length < total && !signal?.aborted) {
    losses.push(await trainer.step(losses.length));
    onProgress?.({ stage: 'train', done: losses.length, total, loss: losses.at(-1) });
    const isDue = losses.length % saveEvery === 0 && losses.length < total;
    if (isDue || signal?.aborted) await state.save(stateOf(trainee), losses);
  }
  signal?.throwIfAborted();
}

async function run(
  job: Job,
  scope: Scope,
  writer: CheckpointWriter,
): Promise<Omit<FinetuneResult, keyof QuantizeResult>> {
  const { engine, options, model, student, settings, batches, state } = job;
  const { architecture } = model;
  const { seqLen, batchSize } = settings;
  const earlier = await state.losses((message) => job.warnings.add(message));
  await state.checkWritable();
  const distils = settings.loss === 'distillation';
  const { memoryBytes, recomputed } = planMemory(
    student,
    distils ? architecture : undefined,
    settings,
    job.maxMemoryBytes,
  );
  // A new state is written before the one before it goes.
  const states = job.saveEvery < settings.steps ? 2 * student.bytes.state : 0;
  const diskBytes = student.bytes.disk + states;
  const onDisk = (await statIfPresent(state.path))?.size ?? 0;
  await writer.staging.requireSpace(diskBytes - (options.stateFile === undefined ? onDisk : states));
  options.onProgress?.({ stage: 'prepare', done: 0, total: 1, memoryBytes, diskBytes });

  const { signal } = options;
  const { trainee, save } = await student.load(scope);
  if (earlier) await state.restore(stateOf(trainee));
  const teacher = distils
    ? await Network.load(engine, model, architecture, {
        signal,
        cachePages: (layout) => pagesNeeded(layout, { tokens: seqLen }),
      })
    : undefined;
  try {
    const passes = new Passes(engine, scope, student.stages, batchSize * seqLen, recomputed);
    const trainer = new Trainer({ engine, trainee, passes, batches, settings, teacher });
    await trainer.start({ restored: !!earlier });
    options.onProgress?.({ stage: 'prepare', done: 1, total: 1 });
    const losses = earlier ?? [];
    await train(job, trainer, trainee, losses);
    const finalLoss = await trainer.finish();
    await save(writer);
    await state.remove();
    return { losses, finalLoss, memoryBytes, recomputed };
  } finally {
    teacher?.release();
    trainee.release?.();
  }
}

/**
 * Trains a model's weights through their quantizers, or its scales, into an ordinary packed model. The state is kept in a file beside the
 * output, from which the same call goes on if it was stopped.
 */
export async function finetune(options: FinetuneOptions): Promise<FinetuneResult> {
  const checked = await checkFinetuneOptions(options);
  const { output } = options;
  checkEngineOptions(options);
  const data = await (options.images === undefined
    ? loadTrainingText(options, checked)
    : imageFilesOf('images', options.images, options.signal));
  const model = await openFloatModel(options.model, options);
  const trained = await withEngine(options, async (engine) => {
    const job = await prepare(engine, options, checked, model, data);
    const { checkpoint } = job.model;
    const staging = await Staging.open(output, 'folder', checkpoint.folder);
    const writer = new CheckpointWriter(staging, checkpoint);
    const result = await withStaging(staging, () => withScope((scope) => run(job, scope, writer)));
    await job.student.tidy?.();
    return { ...result, warnings: [...job.warnings] };
  });
  return { output, ...measureModel(await openModel(resolve(output))), ...trained };
}
