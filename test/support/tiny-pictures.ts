// Image classifiers with the files and shapes that transformers and timm save, and drawn images. test/reference/vision.py
// fills and draws them in the same way.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { Random } from '../../ts/common/random.js';
import { safetensors } from './tiny-models.js';

export const { real: REAL_PICTURE_MODELS, ...PICTURE_MODELS } = JSON.parse(
  readFileSync(join(import.meta.dirname, '../fixtures/vision.json'), 'utf8'),
);

function seeded(index: number, name: string, shape: number[]) {
  const [random, length] = [new Random(index), shape.reduce((a, b) => a * b, 1)];
  const isMatrix = shape.length > 1 && name.endsWith('weight');
  const scale = isMatrix ? Math.sqrt((16 * shape[0]) / length) : 1;
  const mean = !isMatrix && /(weight|running_var)$/.test(name) ? 1 : 0;
  return Float32Array.from({ length }, () => mean + scale * (random.uniform() - 0.5));
}

/** `changes` go into JSON files, by name. */
export function writePictureModel(folder: string, name: string, changes = {}) {
  const { files, tensors } = PICTURE_MODELS[name];
  mkdirSync(folder, { recursive: true });
  for (const [file, content] of Object.entries<any>(files))
    if (changes[file] !== null)
      writeFileSync(join(folder, file), JSON.stringify({ ...content, ...changes[file] }));
  const filled = Object.entries<number[]>(tensors).map(([tensor, shape], index) => [
    tensor,
    { shape, data: seeded(index, tensor, shape) },
  ]);
  writeFileSync(join(folder, 'model.safetensors'), safetensors(filled as any, 'F32'));
  return folder;
}

/** Any other `variant` than 0 has other waves. */
export function drawn([width, height]: number[], variant = 0) {
  const bytes = Uint8Array.from({ length: 3 * width * height }, (_, at) => {
    const [x, y, channel] = [Math.floor(at / 3) % width, Math.floor(at / 3 / width), at % 3];
    const waves =
      Math.sin((x * (1 + (variant % 5))) / 7 + channel + variant) *
      Math.cos(y / 11 - channel * (1 + variant));
    return Math.floor(128 + 60 * (waves + Math.sin((x * x + y * y) / 900 + variant)));
  });
  return sharp(bytes, { raw: { width, height, channels: 3 } });
}

export function drawnPng(size: number[], variant = 0) {
  return drawn(size, variant).png().toBuffer();
}
