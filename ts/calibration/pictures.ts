// Calibration pictures: the user's images, or else drawn ones.
import { setImmediate } from 'node:timers/promises';
import { Random } from '../common/random.js';
import { imageFilesOf, spreadFiles } from '../io/data/image-folder.js';
import { digestOfImages } from '../io/images.js';
import type { OpenedModel } from '../models/open.js';
import { frameFiles, pictureOf } from '../models/pictures.js';
import type { Window } from '../runtime/batch.js';
import type { SolveContext } from '../solve/context.js';

export interface Pictures {
  windows: Window[];
  digest: string;
}

type Sampling = Omit<SolveContext, 'engine'>;

export async function picturesOfFolder(
  model: OpenedModel,
  folder: unknown,
  most: number,
  signal?: AbortSignal,
): Promise<Pictures> {
  const frames = await frameFiles(
    model,
    spreadFiles(await imageFilesOf('calibration', folder, signal), most),
    signal,
  );
  return { windows: frames.map((bytes) => pictureOf(model, bytes)), digest: digestOfImages(frames) };
}

const DISCS = 4000;

/** Discs that cover each other, with a density of radius^-3, have the edges and the spectrum of photographs. */
function deadLeaves(side: number, random: Random): Uint8Array {
  const bytes = new Uint8Array(3 * side ** 2).fill(128);
  for (let disc = 0; disc < DISCS; disc++) {
    const radius = Math.min(side / 3, side / 100 / Math.sqrt(1 - random.uniform()));
    const [x, y, grey] = [random.below(side), random.below(side), 30 + random.below(190)];
    const colour = Uint8ClampedArray.from({ length: 3 }, () => grey + 25 * random.normal());
    for (let line = Math.max(0, Math.ceil(y - radius)); line < Math.min(side, y + radius); line++) {
      const reach = Math.sqrt(radius ** 2 - (line - y) ** 2);
      for (let at = Math.max(0, Math.ceil(x - reach)); at < Math.min(side, x + reach); at++)
        bytes.set(colour, 3 * (line * side + at));
    }
  }
  return bytes;
}

export async function drawnPictures(
  model: OpenedModel,
  samples: number,
  { seed, signal, warn }: Sampling,
): Promise<Window[]> {
  warn('This model was calibrated on drawn discs. A folder of real images gives a better model.');
  const random = new Random(seed, 3);
  const windows: Window[] = [];
  while (windows.length < samples) {
    windows.push(pictureOf(model, deadLeaves(model.architecture.pictures!.side, random)));
    await setImmediate(undefined, { signal });
  }
  return windows;
}
