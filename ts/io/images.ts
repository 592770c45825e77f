// From an image's file to the square of bytes that a model looks at. sharp is loaded on first use.
import { createHash } from 'node:crypto';
import { LowbitError, messageOf } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { enlarged, type Interpolation, type Stretch } from './enlarge.js';
import { withFile } from './with-file.js';

/** The path of an image's file, or the file's bytes. */
export type ImageInput = string | Uint8Array;

export interface Framing {
  /** What the shorter side becomes, or both sides if it `squashes`. */
  resized: number;
  squashes: boolean;
  interpolation: Interpolation;
  /** Of the square that is then cut from the middle. */
  side: number;
  /** Whether half an odd margin goes to the even number, as in torchvision, and not down. */
  roundsMargin?: boolean;
}

const FORMATS = ['jpeg', 'png', 'webp', 'gif', 'tiff', 'heif'];
/** Of the longer side over the shorter. */
const MOST_ELONGATION = 256;

type Sharp = typeof import('sharp').default;

let loading: Promise<Sharp> | undefined;

function loadSharp(): Promise<Sharp> {
  return (loading ??= import('sharp').then(
    (module) => module.default,
    (error: unknown) => {
      throw new LowbitError(
        'ADDON_UNAVAILABLE',
        `Reading images needs the optional package sharp. Run "npm install sharp". It did not load: ${messageOf(error).trim().split('\n')[0]}`,
        { cause: error },
      );
    },
  ));
}

function checkBytes(name: string, bytes: number): void {
  if (bytes > LIMITS.imageBytes)
    throw new LowbitError(
      'LIMIT_EXCEEDED',
      `${name} passes the limit of ${LIMITS.imageBytes} bytes for an image.`,
    );
}

function readImageFile(path: string): Promise<Uint8Array> {
  return withFile(path, async (handle) => {
    const found = await handle.stat();
    if (!found.isFile()) throw new LowbitError('INVALID_IMAGE', `${path}: expected an image's file.`);
    checkBytes(path, found.size);
    return handle.readFile();
  });
}

function marginOf(length: number, { side, roundsMargin }: Framing): number {
  const margin = (length - side) >> 1;
  return roundsMargin && (length - side) % 2 === 1 ? margin + (margin % 2) : margin;
}

export function digestOfImages(frames: readonly Uint8Array[]): string {
  return frames.reduce((hash, bytes) => hash.update(bytes), createHash('sha256')).digest('hex');
}

/** Red, green and blue for each pixel, line after line. `name` stands for bytes in messages. */
export async function frameImage(image: ImageInput, framing: Framing, name: string): Promise<Uint8Array> {
  const { resized, squashes, interpolation, side } = framing;
  const place = typeof image === 'string' ? image : name;
  const sharp = await loadSharp();
  const bytes = typeof image === 'string' ? await readImageFile(image) : image;
  checkBytes(place, bytes.length);
  try {
    // The libraries that train these models read no colour profile either.
    const source = sharp(bytes, {
      autoOrient: true,
      ignoreIcc: true,
      limitInputPixels: false,
      failOn: 'truncated',
    });
    const { format, autoOrient: size } = await source.metadata();
    if (!FORMATS.includes(format)) throw new Error(`it is ${format}`);
    const shorter = Math.min(size.width, size.height);
    if (
      size.width * size.height > LIMITS.imagePixels ||
      (!squashes && Math.max(size.width, size.height) > MOST_ELONGATION * shorter)
    )
      throw new LowbitError(
        'LIMIT_EXCEEDED',
        `${place}: ${size.width} x ${size.height} passes the limit of ${LIMITS.imagePixels} pixels, or of ${MOST_ELONGATION} to 1.`,
      );
    const [across, down] = [size.width, size.height].map((length): Stretch => {
      const to = squashes ? resized : Math.floor((resized * length) / shorter);
      return { from: Math.min(length, to), to, first: marginOf(to, framing), count: side };
    }) as [Stretch, Stretch];
    const kernel = interpolation === 'bicubic' ? 'cubic' : 'linear';
    source.resize(across.from, down.from, { fit: 'fill', kernel, fastShrinkOnLoad: false });
    const grows = across.from < across.to || down.from < down.to;
    if (!grows) source.extract({ left: across.first, top: down.first, width: side, height: side });
    const pixels = await source.removeAlpha().toColourspace('srgb').raw({ depth: 'uchar' }).toBuffer();
    return grows ? enlarged(pixels, across, down, interpolation) : pixels;
  } catch (error) {
    if (error instanceof LowbitError) throw error;
    throw new LowbitError(
      'INVALID_IMAGE',
      `${place}: expected a whole JPEG, PNG, WebP, GIF, TIFF or AVIF image: ${messageOf(error).trim().split('\n')[0]}.`,
      { cause: error },
    );
  }
}
