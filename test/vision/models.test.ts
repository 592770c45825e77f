import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, exportModel, inspect, loadModel } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { load, newOutput, SAMPLE_TEXT } from '../support/models.js';
import { largestGap, rangeOf } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { pictureModel } from '../support/pictures.js';
import { drawn, drawnPng, PICTURE_MODELS } from '../support/tiny-pictures.js';

describe('float image classifiers', () => {
  it.each(Object.keys(PICTURE_MODELS))('%s gives the logits of its library', async (name) => {
    const { size, logits } = PICTURE_MODELS[name];
    const model = await load(pictureModel(name));
    const [found] = await model.classify([await drawnPng(size)]);
    expect(model.warnings).toEqual([]);
    expect(model.labels).toHaveLength(5);
    expect(largestGap(found, logits) / rangeOf(logits)).toBeLessThan(2e-5);
  });

  it.each(['deit-distilled', 'resnet'])(
    '%s gives the same bits in any batch, on any threads',
    async (name) => {
      const folder = pictureModel(name);
      const images = await Promise.all(Array.from({ length: 13 }, (_, at) => drawnPng([30 + at, 33], at)));
      const alone = await (await load(folder, { threads: 1, maxBatch: 1 })).classify(images);
      const model = await load(folder, { threads: 2 });
      const parts = await Promise.all([model.classify(images.slice(0, 4)), model.classify(images.slice(4))]);
      expect(parts.flat()).toEqual(alone);
      expect(new Set(alone.map(String)).size).toBe(13);
      expect(await model.classify([])).toEqual([]);
    },
  );

  it('names its architecture and its labels', async () => {
    expect(await inspect(pictureModel('timm-resnet18'))).toMatchObject({ architecture: 'resnet18' });
    expect((await load(pictureModel('vit'))).labels[1]).toBe('dog, hound');
  });

  it.each([
    ['vit', 'config.json', { num_channels: 1 }, 'UNSUPPORTED_MODEL', 'num_channels'],
    ['vit', 'config.json', { architectures: ['ViTModel'] }, 'UNSUPPORTED_MODEL', 'image classifiers'],
    ['vit', 'config.json', { patch_size: 3 }, 'INVALID_CHECKPOINT', 'patches of 3'],
    ['vit', 'config.json', { patch_size: 4 }, 'INVALID_CHECKPOINT', 'projection.weight'],
    ['vit', 'preprocessor_config.json', null, 'INVALID_CHECKPOINT', 'preprocessor_config.json'],
    ['vit', 'preprocessor_config.json', { size: 25 }, 'INVALID_CHECKPOINT', 'gives 25'],
    ['vit', 'preprocessor_config.json', { size: { shortest_edge: 20 } }, 'UNSUPPORTED_MODEL', 'square'],
    ['vit', 'preprocessor_config.json', { resample: 1 }, 'UNSUPPORTED_MODEL', 'resample'],
    ['vit', 'preprocessor_config.json', { do_resize: false }, 'UNSUPPORTED_MODEL', 'do_resize'],
    ['vit', 'preprocessor_config.json', { image_processor_type: 'Other' }, 'UNSUPPORTED_MODEL', 'Other'],
    ['resnet', 'preprocessor_config.json', { size: 100_000 }, 'INVALID_CHECKPOINT', 'size'],
    ['resnet', 'config.json', { hidden_act: 'gelu' }, 'UNSUPPORTED_MODEL', 'hidden_act'],
    ['resnet', 'config.json', { depths: [1] }, 'INVALID_CHECKPOINT', 'depths'],
    ['timm-resnet50', 'config.json', { architecture: 'resnet50d' }, 'UNSUPPORTED_MODEL', 'resnet50d'],
    [
      'timm-resnet50',
      'config.json',
      { model_args: { output_stride: 8 } },
      'UNSUPPORTED_MODEL',
      'output_stride',
    ],
    ['timm-vit', 'config.json', { global_pool: 'avg' }, 'UNSUPPORTED_MODEL', 'global_pool'],
  ])('refuses %s whose %s has %j', async (name, file, changes, code, part) => {
    await expectFailure(loadModel(pictureModel(name, { [file]: changes })), code, part);
  });

  it('refuses the work of text models', async () => {
    const folder = pictureModel('vit');
    const model = await load(folder);
    expect(() => model.generate('A')).toThrow('classify()');
    await expectFailure(model.embed(['A']), 'UNSUPPORTED_MODEL', 'reads images');
    await expectFailure(model.classify([['a', 'b']]), 'INVALID_ARGUMENT', 'image 0');
    await expectFailure(model.classify([], { prompt: 'A' }), 'INVALID_ARGUMENT', 'prompt');
    await expectFailure(evaluate({ model: folder, text: SAMPLE_TEXT }), 'UNSUPPORTED_MODEL', 'images');
    await expectFailure(
      exportModel({ model: folder, output: newOutput(), format: 'safetensors' }),
      'UNSUPPORTED_MODEL',
      'export',
    );
  });

  it('stops a call that is aborted, refuses past its queue, and fails the calls under way when it is disposed of', async () => {
    const model = await loadModel(pictureModel('resnet'), { maxBatch: 1, maxQueue: 1 });
    const images = Array(50).fill(await drawnPng([30, 30]));
    const stopping = new AbortController();
    const [stopped, cut] = [model.classify(images, { signal: stopping.signal }), model.classify(images)];
    await expectFailure(model.classify(images), 'QUEUE_FULL');
    stopping.abort(new Error('enough'));
    await expect(stopped).rejects.toThrow('enough');
    expect(await model.classify(images.slice(0, 3))).toHaveLength(3);
    await Promise.all([expectFailure(cut, 'DISPOSED'), model.dispose()]);
    await expectFailure(model.classify(images), 'DISPOSED');
  });
});

describe('images as people save them', () => {
  const SIZE = [45, 33];
  const upright = async () => drawn(SIZE).rotate(270).withMetadata({ orientation: 6 }).png();

  it.each([
    ['with an opaque alpha channel', async () => drawn(SIZE).ensureAlpha().png()],
    ['with 16 bits', async () => drawn(SIZE).toColourspace('rgb16').png()],
    ['as lossless WebP', async () => drawn(SIZE).webp({ lossless: true })],
    ['as TIFF', async () => drawn(SIZE).tiff({ compression: 'lzw' })],
    ['on its side, with an orientation', upright],
    ['as CMYK', async () => drawn(SIZE).toColourspace('cmyk').jpeg({ quality: 100 }), 0.25],
    ['as JPEG', async () => drawn(SIZE).jpeg({ quality: 100, chromaSubsampling: '4:4:4' })],
  ])('reads one %s, from a file of any name', async (_, save, tolerance = 0.03) => {
    const path = join(tempFolder(), 'ünïcode [1].jpg');
    writeFileSync(path, await (await save()).toBuffer());
    const [plain, found] = await (await load(pictureModel('vit'))).classify([await drawnPng(SIZE), path]);
    expect(largestGap(found, plain) / rangeOf(plain)).toBeLessThan(tolerance);
  });

  it('reads grey as three equal channels', async () => {
    const grey = await drawn(SIZE).toColourspace('b-w').png().toBuffer();
    const { default: sharp } = await import('sharp');
    const [one, three] = await (
      await load(pictureModel('vit'))
    ).classify([grey, await sharp(grey).toColourspace('srgb').png().toBuffer()]);
    expect(one).toEqual(three);
  });

  it('names the image that it cannot read, and goes on', async () => {
    const model = await load(pictureModel('resnet'));
    const good = await drawn([300, 300]).jpeg().toBuffer();
    const svg = Buffer.from('<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>');
    for (const bad of [good.subarray(0, good.length >> 1), Buffer.from('A cat.'), new Uint8Array(0), svg])
      await expectFailure(model.classify([good, bad]), 'INVALID_IMAGE', 'image 1');
    await expectFailure(model.classify([join(tempFolder(), 'lost.png')]), 'NOT_FOUND', 'lost.png');
    await expectFailure(model.classify([tempFolder()]), 'INVALID_IMAGE', 'file');
    await expectFailure(model.classify([await drawnPng([600, 2])]), 'LIMIT_EXCEEDED', '600 x 2');
    expect(await model.classify([good, await drawnPng([1, 1])])).toHaveLength(2);
  });
});
