// Images as a model reads them.
import pLimit from 'p-limit';
import { LowbitError } from '../common/errors.js';
import { frameImage } from '../io/images.js';
import type { Window } from '../runtime/batch.js';
import type { OpenedModel } from './open.js';

const IMAGES_AT_ONCE = 4;

export function requirePictures({ architecture, checkpoint }: OpenedModel): void {
  if (!architecture.pictures)
    throw new LowbitError('UNSUPPORTED_MODEL', `${checkpoint.source} reads text, and not images.`);
}

/** `bytes` are as `frameImage` gives them. */
export function pictureOf({ architecture, preprocessing }: OpenedModel, bytes: Uint8Array): Window {
  const { side, patch, leadingRows } = architecture.pictures!;
  let next = leadingRows * 3 * patch ** 2;
  const pixels = new Float32Array(next + bytes.length);
  const [[red, green, blue], [redOffset, greenOffset, blueOffset]] = [
    preprocessing!.scales,
    preprocessing!.offsets,
  ];
  for (let top = 0; top < side; top += patch) {
    for (let left = 0; left < side; left += patch) {
      for (let line = top; line < top + patch; line++) {
        for (let at = 3 * (line * side + left), end = at + 3 * patch; at < end;) {
          pixels[next++] = bytes[at++]! * red! + redOffset!;
          pixels[next++] = bytes[at++]! * green! + greenOffset!;
          pixels[next++] = bytes[at++]! * blue! + blueOffset!;
        }
      }
    }
  }
  return Object.assign(new Int32Array(architecture.context), { pixels });
}

export async function frameFiles(
  model: OpenedModel,
  files: readonly string[],
  signal?: AbortSignal,
): Promise<Uint8Array[]> {
  const inTurn = pLimit(IMAGES_AT_ONCE);
  const frame = (file: string): Promise<Uint8Array> => {
    signal?.throwIfAborted();
    return frameImage(file, model.preprocessing!, file);
  };
  return inTurn.map(files, frame).finally(() => inTurn.clearQueue());
}
