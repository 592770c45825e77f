import { resolve } from 'node:path';
import { LowbitError } from '../common/errors.js';
import { CheckpointWriter } from '../io/checkpoint-writer.js';
import { statIfPresent } from '../io/files.js';
import { Staging, withStaging } from '../io/staging.js';
import { tokensOf } from '../models/corpus-tokens.js';
import { withEncoder } from '../models/encoder.js';
import { measureModel } from '../models/inspect.js';
import { type OpenedModel, openFloatModel, openModel } from '../models/open.js';
import { type Engine, withEngine } from '../native/engine.js';
import { type Scope, withScope } from '../native/memory.js';
import type { QuantizeResult } from '../pipeline/quantize.js';
import { savedBytes } from '../pipeline/saved-bytes.js';
import { manifestOf, writeStage } from '../pipeline/stage-writer.js';
import type { ResolvedRecipe } from '../recipes/presets.js';
import { resolveRecipe } from '../recipes/resolve.js';
import { Network } from '../runtime/network.js';
import { pagesFor } from '../runtime/page-pool.js';
import { stagesOf } from '../runtime/stage.js';
import {
  type CheckedOptions,
  checkFinetuneOptions,
  checkWindowLength,
  type FinetuneOptions,
  loadTrainingText,
} from './finetune-options.js';
import { planMemory, stateBytes } from './memory.js';
import { Passes } from './passes.js';
import { SavedState, STATE_SUFFIX } from './saved-state.js';
import { Trainee, type TraineeSource, traineeSource } from './trainee.js';
import { Batches, Trainer, type TrainingSettings } from './trainer.js';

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
  recipe: ResolvedRecipe;
  source: TraineeSource;
  settings: CheckedOptions['settings'] & TrainingSettings;
  batches: Batches;
  state: SavedState;
  warnings: string[];
}

async function prepare(engine: Engine, options: FinetuneOptions, checked: CheckedOptions): Promise<Job> {
  const recipe = await resolveRecipe(options.recipe ?? 'statqat', options.bits);
  const text = await loadTrainingText(options, checked);
  const model = await openFloatModel(options.model, options);
  const { architecture, checkpoint } = model;
  if (architecture.kind !== 'decoder')
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${options.model} is an encoder, and only decoders can be trained.`,
    );
  const source = traineeSource(model, recipe);

  const settings = { ...checked.settings, seqLen: checkWindowLength(options, architecture.context) };
  const tokens = await withEncoder(model, (encode) => tokensOf(encode, text), options.signal);
  const batches = new Batches(tokens, settings);
  if (batches.windows < 1)
    throw new LowbitError(
      'INVALID_TEXT',
      `The text has ${tokens.length} tokens, and a window of ${settings.seqLen} needs one more than that length.`,
    );
  const epochs = (settings.steps * settings.accumulation * settings.batchSize) / batches.windows;
  const warnings = [...model.warnings];
  if (!text.whole && epochs > 1)
    warnings.push(
      `Training repeats a sample of ${tokens.length} tokens, the most that it keeps of a larger text.`,
    );
  else if (epochs > 3)
    warnings.push(
      `Training goes through the text ${Math.round(epochs)} times. More text gives a better model.`,
    );
  const path = options.stateFile ?? resolve(options.output) + STATE_SUFFIX;
  const state = new SavedState(path, [
    recipe,
    settings,
    text.digest,
    await checkpoint.digest(options.signal),
  ]);
  return { ...checked, engine, options, model, recipe, source, settings, batches, state, warnings };
}

/** Runs the steps that `losses` does not have yet, and adds theirs. */
async function train(
  { options, settings, state, saveEvery }: Job,
  trainer: Trainer,
  trainee: Trainee,
  losses: number[],
): Promise<void> {
  const { onProgress, signal } = options;
  const total = settings.steps;
  onProgress?.({ stage: 'train', done: losses.length, total });
  while (losses.length < total && !signal?.aborted) {
    losses.push(await trainer.step(losses.length));
    onProgress?.({ stage: 'train', done: losses.length, total, loss: losses.at(-1) });
    const isDue = losses.length % saveEvery === 0 && losses.length < total;
    if (isDue || signal?.aborted) await state.save(trainee.state(), losses);
  }
  signal?.throwIfAborted();
}

async function run(
  job: Job,
  scope: Scope,
  writer: CheckpointWriter,
): Promise<Omit<FinetuneResult, keyof QuantizeResult>> {
  const { engine, options, model, source, settings, batches, state } = job;
  const { architecture, checkpoint } = model;
  const { seqLen, batchSize, seed } = settings;
  const stages = stagesOf(architecture);
  const warn = (message: string): number => job.warnings.push(message);
  const earlier = await state.losses(warn);
  await state.checkWritable();
  const distils = settings.loss === 'distillation';
  const { memoryBytes, recomputed } = planMemory(
    source,
    stages,
    { seqLen, batchSize, distils },
    job.maxMemoryBytes,
  );
  // A new state is written before the one before it goes.
  const states = job.saveEvery < settings.steps ? 2 * stateBytes(source) : 0;
  const diskBytes = savedBytes(model, source.settings) + states;
  const onDisk = (await statIfPresent(state.path))?.size ?? 0;
  await writer.staging.requireSpace(diskBytes - (options.stateFile === undefined ? onDisk : states));
  options.onProgress?.({ stage: 'prepare', done: 0, total: 1, memoryBytes, diskBytes });

  const { signal } = options;
  const trainee = await Trainee.load({ engine, seed, signal, warn }, scope, source);
  if (earlier) await state.restore(trainee.state());
  const teacher = distils
    ? await Network.load(engine, model, architecture, { signal, cachePages: () => pagesFor(seqLen) })
    : undefined;
  try {
    const passes = new Passes(engine, scope, stages, batchSize * seqLen, recomputed);
    const trainer = new Trainer({ engine, trainee, passes, batches, settings, teacher });
    await trainer.start({ restored: !!earlier });
    options.onProgress?.({ stage: 'prepare', done: 1, total: 1 });
    const losses = earlier ?? [];
    await train(job, trainer, trainee, losses);
    const finalLoss = await trainer.finish();

    const target = { engine, writer, model: { checkpoint: trainee.checkpoint() } };
    const layers = {};
    for (const [index, stage] of stages.entries())
      Object.assign(layers, await writeStage(target, stage, index, trainee.packed));
    await writer.finish({
      ...checkpoint.config,
      quantization_config: manifestOf(job.recipe, seed, { layers }),
    });
    await state.remove();
    return { losses, finalLoss, memoryBytes, recomputed };
  } finally {
    teacher?.release();
  }
}

/**
 * Trains a decoder through its quantizers, into an ordinary packed model. The state is kept in a file beside the
 * output, from which the same call goes on if it was stopped.
 */
export async function finetune(options: FinetuneOptions): Promise<FinetuneResult> {
  const checked = checkFinetuneOptions(options);
  const { output } = options;
  const trained = await withEngine(options, async (engine) => {
    const job = await prepare(engine, options, checked);
    const { checkpoint } = job.model;
    const staging = await Staging.open(output, 'folder', checkpoint.folder);
    const writer = new CheckpointWriter(staging, checkpoint);
    const result = await withStaging(staging, () => withScope((scope) => run(job, scope, writer)));
    return { ...result, warnings: job.warnings };
  });
  return { output, ...measureModel(await openModel(resolve(output))), ...trained };
}
