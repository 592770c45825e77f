// Training pictures. Each is mirrored and moved anew whenever it is drawn, so that a few go further.
import { Random } from '../common/random.js';
import type { OpenedModel } from '../models/open.js';
import { pictureOf } from '../models/pictures.js';
import { batchOf } from '../runtime/batch.js';
import { type LabelledBatch, Shuffle, type TrainingSettings } from './trainer.js';

/** Of the side, in each direction. */
const MOST_SHIFT = 1 / 8;

function varied(bytes: Uint8Array, side: number, random: Random): Uint8Array {
  const most = Math.floor(side * MOST_SHIFT);
  // What leaves the picture is reflected at its edge.
  const [lines, columns] = [0, 1].map(() => {
    const shift = random.below(2 * most + 1) - most;
    return Array.from({ length: side }, (_, at) => side - 1 - Math.abs(side - 1 - Math.abs(at + shift)));
  }) as [number[], number[]];
  if (random.below(2) === 1) columns.reverse();
  const moved = new Uint8Array(bytes.length);
  let next = 0;
  for (const line of lines)
    for (const column of columns)
      for (let channel = 0; channel < 3; channel++)
        moved[next++] = bytes[3 * (line * side + column) + channel]!;
  return moved;
}

export class PictureBatches {
  readonly windows: number;
  readonly #shuffle: Shuffle;

  constructor(
    private readonly model: OpenedModel,
    private readonly frames: readonly Uint8Array[],
    private readonly settings: Pick<TrainingSettings, 'batchSize' | 'seed'>,
  ) {
    this.windows = frames.length;
    this.#shuffle = new Shuffle(frames.length, settings.seed);
  }

  /** A batch depends on its number alone. */
  at(index: number): LabelledBatch {
    const { batchSize, seed } = this.settings;
    // The shuffle has the streams from 0 up.
    const random = new Random(seed, ~index >>> 0);
    const batch = batchOf(
      Array.from({ length: batchSize }, (_, place) => {
        const bytes = this.frames[this.#shuffle.at(index * batchSize + place)]!;
        return pictureOf(this.model, varied(bytes, this.model.architecture.pictures!.side, random));
      }),
    );
    return { ...batch, targets: batch.tokens };
  }
}
