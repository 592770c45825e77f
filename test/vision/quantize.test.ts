import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { compare, evaluate, finetune, inspect, quantize } from '../../ts/index.js';
import { frameImage } from '../../ts/io/images.js';
import { openModel } from '../../ts/models/open.js';
import { pictureOf } from '../../ts/models/pictures.js';
import { withEngine } from '../../ts/native/engine.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { batchOf } from '../../ts/runtime/batch.js';
import { stagesOf } from '../../ts/runtime/stage.js';
import { Passes } from '../../ts/train/passes.js';
import { Trainee, traineeSource } from '../../ts/train/trainee.js';
import { scope } from '../support/engines.js';
import { expectFailure } from '../support/failure.js';
import { contents, FLOAT_RECIPE, load, newOutput, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { largestGap, relativeError } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { imageFolder, pictureModel } from '../support/pictures.js';
import { drawnPng, PICTURE_MODELS } from '../support/tiny-pictures.js';

function quantized(model: string, options = {}) {
  return quantize({ model, output: newOutput(), threads: 1, ...options });
}

/** On images that no calibration has seen. */
async function errorOf(folder: string, reference: string) {
  const images = await Promise.all(
    [101, 102, 103, 104, 105, 106].map((variant) => drawnPng([50, 41], variant)),
  );
  const [own, wanted] = await Promise.all(
    [folder, reference].map(async (source) =>
      (await (await load(source, { threads: 1 })).classify(images)).flatMap((logits) => [...logits]),
    ),
  );
  return relativeError(own, wanted);
}

describe('quantizing image classifiers', () => {
  it.each(['deit-distilled', 'timm-vit', 'resnet', 'timm-resnet18'])(
    '%s keeps its logits in floats, and loses more with fewer bits',
    async (name) => {
      const [model, calibration] = [pictureModel(name), await imageFolder(12)];
      const errors = [];
      for (const options of [{ recipe: FLOAT_RECIPE }, { bits: 8 }, {}, { bits: 3 }])
        errors.push(await errorOf((await quantized(model, { calibration, ...options })).output, model));
      expect(errors[0]).toBe(0);
      expect(errors.toSorted((a, b) => a - b)).toEqual(errors);
      expect(errors[2]).toBeGreaterThan(1e-3);
      expect(errors[2]).toBeLessThan(0.08);
    },
  );

  it.each([
    'rtn',
    'gptq',
    'dgq',
    'dpq',
    'fp4',
    'optimal-scale',
    'statqat',
    'gptvq',
    'pvq',
    'zipper',
    'trellis',
  ])('%s runs on convolutions, to the same bits on any threads', async (recipe) => {
    const model = pictureModel('resnet');
    const { output } = await quantized(model, { recipe, calibration: await imageFolder(6) });
    expect((await inspect(output)).layers.filter(({ format }) => format === 'float')).toHaveLength(1);
    expect(await errorOf(output, model)).toBeLessThan(0.6);
    const images = [await drawnPng([50, 41]), await drawnPng([30, 30], 1), await drawnPng([30, 30], 2)];
    const [one, two] = [await load(output, { threads: 1, maxBatch: 1 }), await load(output, { threads: 2 })];
    expect(await two.classify(images)).toEqual(await one.classify(images));
  });

  it('writes the same model on any threads, beside files that are no images', async () => {
    const [model, calibration] = [pictureModel('resnet-basic'), await imageFolder(9)];
    const first = await quantized(model, { calibration });
    for (const name of ['labels.csv', '.DS_Store', '._0_0.png'])
      writeFileSync(join(calibration, name), 'a,b\n');
    const second = await quantized(model, { calibration, threads: 2 });
    expect(contents(second.output)).toEqual(contents(first.output));
    expect(Object.keys(contents(first.output))).toContain('preprocessor_config.json');
  });

  it('draws its own pictures if it is given none, and says when a folder is short', async () => {
    const model = pictureModel('vit');
    const { output, warnings } = await quantized(model, { samples: 8 });
    expect(warnings).toEqual([expect.stringContaining('drawn discs')]);
    expect(await errorOf(output, model)).toBeLessThan(0.1);
    const short = await quantized(model, { samples: 8, calibration: await imageFolder(2) });
    expect(short.warnings).toEqual(
      expect.arrayContaining([
        expect.stringContaining('2 images, fewer than the 8'),
        expect.stringContaining('6 calibration images'),
      ]),
    );
  });

  it.each([
    [{ size: '4bpw' }, 'UNSUPPORTED_MODEL', 'bits instead'],
    [{ recipe: 'best' }, 'UNSUPPORTED_MODEL', 'bits instead'],
    [{ recipe: 'gbs' }, 'UNSUPPORTED_MODEL', 'decoders'],
    [{ seqLen: 4 }, 'INVALID_ARGUMENT', 'seqLen'],
    [{ samples: 5000 }, 'INVALID_ARGUMENT', 'samples'],
    [{ calibration: SAMPLE_TEXT }, 'INVALID_IMAGE', 'found none'],
    [{ calibration: { text: 'A cat.' } }, 'INVALID_ARGUMENT', 'folder of images'],
  ])('refuses %j', async (options, code, part) => {
    await expectFailure(quantized(pictureModel('resnet'), options), code, part);
  });
});

describe('accuracy on images', () => {
  it('takes classes from indices, labels and the order of folders', async () => {
    const model = pictureModel('vit');
    const layouts = [
      ['0.png', '1_a.png', '1_b.PNG', '2.png', '3-x.png', '4.png'],
      ['0/a.png', '1/a.png', '1/deeper/b.png', '2/a.png', '3/a.png', '4/a.png'],
      ['n01/a.png', 'n02/a.png', 'n02/b.png', 'n03/a.png', 'n04/a.png', 'n05/a.png'],
      ['Cat/a.png', 'hound/a.png', 'hound/b.png', 'sea_lion/a.png', 'owl/a.png', 'eel/a.png'],
    ];
    const images = await Promise.all(layouts[0].map((_, variant) => drawnPng([50, 41], variant)));
    const chosen = (await (await load(model)).classify(images)).map((logits) =>
      logits.indexOf(Math.max(...logits)),
    );
    const accuracy = chosen.filter((label, at) => label === [0, 1, 1, 2, 3, 4][at]).length / 6;
    expect(accuracy).toBeGreaterThan(0);
    for (const names of layouts) {
      const found = await evaluate({ model, images: await imageFolder(names), reference: model });
      expect(found).toMatchObject({
        accuracy,
        referenceAccuracy: accuracy,
        changedAnswers: 0,
        klDivergence: 0,
        items: 6,
      });
      expect(found.standardError).toBeCloseTo(Math.sqrt((accuracy * (1 - accuracy)) / 5), 12);
      expect(found.predictions.toSorted()).toEqual(chosen.toSorted());
    }
  });

  it('refuses files without a class, and models that do not fit', async () => {
    const [model, images] = [pictureModel('vit'), await imageFolder(3)];
    for (const name of ['cat.png', '5.png', 'fox/0.png'])
      await expectFailure(evaluate({ model, images: await imageFolder([name]) }), 'INVALID_IMAGE', name);
    await expectFailure(evaluate({ model, images: tempFolder() }), 'INVALID_IMAGE', 'found none');
    await expectFailure(evaluate({ model: tinyModel('gpt2'), images }), 'UNSUPPORTED_MODEL', 'reads text');
    await expectFailure(
      evaluate({ model, images, reference: tinyModel('gpt2') }),
      'INVALID_ARGUMENT',
      'no classes',
    );
    await expectFailure(evaluate({ model, images, windows: 2 } as any), 'INVALID_ARGUMENT', 'windows');
  });

  it.each(['resnet', 'deit-distilled'])('compare gives the figures of evaluate for %s', async (name) => {
    const [model, images, keep] = [pictureModel(name), await imageFolder(10), tempFolder()];
    const output = join(tempFolder(), 'report.html');
    const recipes = ['default', { weights: { bits: 2 } }];
    const found = await compare({ model, images, calibration: images, recipes, keep, output, threads: 1 });
    for (const row of found.rows) {
      const { accuracy, standardError, changedAnswers, klDivergence, referenceAccuracy } = await evaluate({
        model: row.folder,
        images,
        reference: model,
      });
      expect(row).toMatchObject({ accuracy, standardError, changedAnswers, klDivergence });
      expect(found.reference.accuracy).toBe(referenceAccuracy);
      expect(row.imagesPerSecond).toBeGreaterThan(0);
    }
    const [fine, coarse] = found.rows.map(({ layers }) => layers.at(-3).error);
    expect(coarse).toBeGreaterThan(4 * fine);
    expect(readFileSync(output, 'utf8')).toMatch(/10\s+items.*images\/s/s);
  });
});

describe('training image classifiers', () => {
  it.each(Object.keys(PICTURE_MODELS))("%s has PyTorch's gradient", async (name) => {
    const { size, gradient } = PICTURE_MODELS[name];
    const model = await openModel(pictureModel(name));
    const picture = pictureOf(model, await frameImage(await drawnPng(size), model.preprocessing, ''));
    const batch = batchOf([picture, picture]);
    await withEngine({ threads: 2 }, async (engine) => {
      const trainee = await Trainee.load(
        { engine, seed: 0, warn() {} },
        scope,
        traineeSource(model, await resolveRecipe(FLOAT_RECIPE)),
      );
      const passes = new Passes(
        engine,
        scope,
        stagesOf(model.architecture),
        batch.tokens.length,
        name.startsWith('timm'),
      );
      await trainee.reload();
      await passes.forward(trainee, batch);
      // The loss is the sum of the squared logits, of which each picture gives half.
      const [outputs, { columns }] = [passes.logits.read(), passes.logits];
      const slopes = new Float32Array(outputs.length);
      const places = name.endsWith('distilled') ? [0, columns + 5] : [0];
      for (const first of [0, picture.length * columns])
        for (let label = 0; label < 5; label++)
          for (const place of places)
            slopes[first + place + label] =
              places.reduce((sum, own) => sum + outputs[first + own + label], 0) / places.length ** 2;
      passes.logits.write(slopes);
      await passes.backward(trainee, batch);
      const first = [...trainee.tensors.keys()].find((own) =>
        /(pos\w+\.weight|(conv1|convolution)\.bias)$/.test(own),
      );
      const found = trainee.gradientOf(first).rowRange(0, 1).read();
      expect(largestGap(found, gradient) / Math.max(...gradient.map(Math.abs))).toBeLessThan(1e-4);
    });
  });

  it.each([
    ['resnet-basic', 'statqat'],
    ['deit-distilled', 'statqat'],
    ['resnet', 'default'],
  ])('brings %s under %s closer to its float model', async (name, recipe) => {
    const [model, images] = [pictureModel(name), await imageFolder(24)];
    const errors = [];
    for (const [steps, learningRate] of [
      [1, 0],
      [40, 2e-3],
    ]) {
      const options = { model, images, recipe, bits: 2, steps, learningRate, threads: 1 };
      errors.push(await errorOf((await finetune({ ...options, output: newOutput() })).output, model));
    }
    expect(errors[1]).toBeLessThan(0.95 * errors[0]);
  });

  it('refuses data of the wrong kind', async () => {
    const [model, images] = [pictureModel('vit'), await imageFolder(2)];
    const tried = (options) => finetune({ model, output: newOutput(), ...options });
    await expectFailure(tried({}), 'INVALID_ARGUMENT', '--images');
    await expectFailure(tried({ text: SAMPLE_TEXT }), 'UNSUPPORTED_MODEL', 'reads images');
    await expectFailure(tried({ images, seqLen: 3 }), 'INVALID_ARGUMENT', 'seqLen');
    await expectFailure(tried({ images, model: tinyModel('gpt2') }), 'UNSUPPORTED_MODEL', 'reads text');
  });
});
