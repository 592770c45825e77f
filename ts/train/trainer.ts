// One training step after another.
import { LowbitError } from '../common/errors.js';
import { Random } from '../common/random.js';
import type { Engine } from '../native/engine.js';
import type { Matrix } from '../native/memory.js';
import type { Batch } from '../runtime/batch.js';
import type { StagePass } from '../runtime/stage-pass.js';
import type { Network } from '../runtime/network.js';
import { ownPages } from '../runtime/page-pool.js';
import { applyGradients, gradientNorm, type OptimizerSettings, type TrainedTensor } from './optimizer.js';
import { outputErrorGradient } from './output-error.js';
import type { Learner, Passes } from './passes.js';
import type { RoundedLayer } from './rounded-layer.js';

export interface TrainingSettings extends OptimizerSettings {
  seqLen: number;
  batchSize: number;
  accumulation: number;
  seed: number;
}

export interface LabelledBatch extends Batch {
  targets: Int32Array;
}

/** The numbers below `count`, over and over, each time in a new order. */
export class Shuffle {
  #epoch = -1;
  #order: number[] = [];

  constructor(
    private readonly count: number,
    private readonly seed: number,
  ) {}

  at(drawn: number): number {
    const epoch = Math.floor(drawn / this.count);
    if (epoch !== this.#epoch) {
      const random = new Random(this.seed, epoch);
      const keys = Array.from({ length: this.count }, () => random.word());
      [this.#epoch, this.#order] = [epoch, [...keys.keys()].toSorted((a, b) => keys[a]! - keys[b]!)];
    }
    return this.#order[drawn % this.count]!;
  }
}

/** Windows that do not overlap, shuffled. A batch depends on its number alone. */
export class Batches {
  readonly windows: number;
  readonly #shuffle: Shuffle;

  constructor(
    private readonly text: Int32Array,
    private readonly settings: Pick<TrainingSettings, 'seqLen' | 'batchSize' | 'seed'>,
    /** The special tokens that take the place of each window's first and last. */
    private readonly frame: readonly [ArrayLike<number>, ArrayLike<number>] = [[], []],
  ) {
    this.windows = Math.floor((text.length - 1) / settings.seqLen);
    this.#shuffle = new Shuffle(this.windows, settings.seed);
  }

  at(index: number): LabelledBatch {
    const { seqLen, batchSize } = this.settings;
    const [tokens, targets] = [new Int32Array(batchSize * seqLen), new Int32Array(batchSize * seqLen)];
    for (let place = 0; place < batchSize; place++) {
      const first = this.#shuffle.at(index * batchSize + place) * seqLen;
      tokens.set(this.text.subarray(first, first + seqLen), place * seqLen);
      tokens.set(this.frame[0], place * seqLen);
      tokens.set(this.frame[1], (place + 1) * seqLen - this.frame[1].length);
      targets.set(this.text.subarray(first + 1, first + seqLen + 1), place * seqLen);
    }
    return { tokens, targets, lengths: new Int32Array(batchSize).fill(seqLen) };
  }
}

export interface Trainable extends Learner {
  readonly tensors: ReadonlyMap<string, TrainedTensor>;
  readonly roundedLayers?: ReadonlyMap<string, RoundedLayer>;
  fitWeightGrids?(): Promise<void>;
  /** Brings what the forward pass runs up to date. */
  reload(): Promise<void>;
  release?(): void;
}

/** All that a later run needs to go on from here, by name. */
export function stateOf({ tensors, roundedLayers = new Map() }: Trainable): Map<string, Matrix> {
  const state = new Map<string, Matrix>();
  for (const [name, { values, means, squares }] of tensors)
    state.set(name, values).set(`${name}.means`, means).set(`${name}.squares`, squares);
  for (const [name, { weightGrid, inputGrid }] of roundedLayers) {
    state.set(`${name}.weight_grid`, weightGrid.placements);
    if (inputGrid) state.set(`${name}.input_grid`, inputGrid.placements);
  }
  return state;
}

export interface TrainerParts {
  engine: Engine;
  trainee: Trainable;
  passes: Passes;
  batches: Pick<Batches, 'at'>;
  settings: TrainingSettings;
  /** With it, the loss is the divergence from its predictions. */
  teacher?: Network;
}

export class Trainer {
  constructor(private readonly parts: TrainerParts) {}

  /** Packs the weights for step 0, or for the step that a restored state stands before. */
  async start({ restored }: { restored: boolean }): Promise<void> {
    const { trainee, passes, batches } = this.parts;
    if (!restored) await trainee.fitWeightGrids?.();
    await trainee.reload();
    if (![...(trainee.roundedLayers?.values() ?? [])].some((layer) => layer.inputScale === 0)) return;
    await passes.forward(trainee, batches.at(0), (pass) => this.#fitInputGrids(pass));
    await trainee.reload();
  }

  /** Returns the mean loss of a token, before the update. */
  async step(step: number): Promise<number> {
    const { engine, trainee, settings } = this.parts;
    const loss = await this.accumulate(step);
    const tensors = [...trainee.tensors.values()];
    const norm = await gradientNorm(engine, tensors);
    if (!Number.isFinite(loss + norm)) throw diverged(step);
    await applyGradients(engine, tensors, norm, step, settings);
    await trainee.fitWeightGrids?.();
    await trainee.reload().catch((error: LowbitError) => {
      throw ['INVALID_CHECKPOINT', 'NOT_FINITE'].includes(error.code) ? diverged(step) : error;
    });
    return loss;
  }

  /** Adds the gradients of a step's batches, and returns their mean loss. */
  async accumulate(step: number): Promise<number> {
    const { trainee, passes, batches, settings } = this.parts;
    const { accumulation } = settings;
    let loss = 0;
    for (let part = 0; part < accumulation; part++) {
      const batch = batches.at(step * accumulation + part);
      // The scales move once in a step, and take effect in the next.
      await passes.forward(trainee, batch, part === 0 ? (pass) => this.#fitInputGrids(pass) : undefined);
      loss += await this.#lossGradient(batch, 1 / (accumulation * batch.tokens.length));
      await passes.backward(trainee, batch);
    }
    return loss;
  }

  /** One more forward pass, on the weights that will be saved. Returns its loss. */
  async finish(): Promise<number> {
    const { trainee, passes, batches, settings } = this.parts;
    const batch = batches.at(settings.steps * settings.accumulation);
    await passes.forward(trainee, batch);
    const loss = await this.#lossGradient(batch, 1 / batch.tokens.length);
    if (!Number.isFinite(loss)) throw diverged(settings.steps - 1);
    return loss;
  }

  async #lossGradient({ tokens, targets, pictures }: LabelledBatch, scale: number): Promise<number> {
    const { engine, passes, teacher, settings } = this.parts;
    const { seqLen, batchSize } = settings;
    const pages = teacher ? ownPages(teacher.cache.layout, seqLen) : [];
    let loss = 0;
    for (let first = 0; first < batchSize * seqLen; first += seqLen) {
      const taught = teacher?.forward([
        {
          tokens: tokens.subarray(first, first + seqLen),
          pixels: pictures?.[first / seqLen],
          position: 0,
          pages,
          outputs: seqLen,
        },
      ]);
      const own = {
        logits: passes.logits.rowRange(first, seqLen),
        targets: targets.subarray(first, first + seqLen),
      };
      const [sum] = await Promise.all([
        teacher?.architecture.kind === 'encoder'
          ? outputErrorGradient(engine, own.logits, taught!.logits, scale, teacher.architecture.classifier)
          : engine.run('lossGradient', { ...own, reference: taught?.logits, scale }).then(([all]) => all!),
        taught?.done,
      ]);
      loss += sum * scale;
    }
    return loss;
  }

  #fitInputGrids(ofStage: StagePass): Promise<unknown> {
    const { roundedLayers } = this.parts.trainee;
    return Promise.all(
      ofStage
        .layerUses()
        .map(({ node, pass }) =>
          roundedLayers?.get(node.layer.name)?.inputGrid?.fit(pass.valueOf(node.operands[0]!)),
        ),
    );
  }
}

function diverged(step: number): LowbitError {
  return new LowbitError(
    'NOT_FINITE',
    `Training stopped at step ${step + 1}: the loss or a gradient is not finite. Try a lower learning rate.`,
  );
}
