import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { evaluate, inspect } from '../../ts/index.js';
import { bytesAllowed, parseSize } from '../../ts/pipeline/size/budget.js';
import { expectFailure } from '../support/failure.js';
import { contents, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { rangeNoise } from '../support/noise.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

const model = tinyModel('llama');
const FEW = { samples: 4, seqLen: 64 };

function bytesOnDisk(folder: string) {
  const files = readdirSync(folder).filter((name) => name.endsWith('.safetensors'));
  return files.reduce((sum, name) => sum + statSync(join(folder, name)).size, 0);
}

async function layersOf(output: string) {
  return Object.fromEntries((await inspect(output)).layers.map((layer) => [layer.name, layer]));
}

async function divergenceOf({ output }, reference: string) {
  return (await evaluate({ model: output, reference, text: SAMPLE_TEXT, windows: 4, threads: 1 }))
    .klDivergence;
}

describe('a size', () => {
  it.each([
    ['60MB', 60e6],
    [' 4.1 mb ', 4_100_000],
    ['1.5GiB', 1.5 * 2 ** 30],
    ['.5kB', 500],
    ['900B', 900],
    [900, 900],
    ['3.5bpw', 437],
    ['2 BPW', 250],
  ])('of %j allows %i bytes for 1,000 weights', (size, bytes) => {
    expect(bytesAllowed(parseSize(size), 1000)).toBe(bytes);
  });

  it('in decimals is the whole number that it stands for', () => {
    const property = fc.property(fc.integer({ min: 1, max: 2 ** 40 }), (bytes) => {
      const digits = String(bytes).padStart(10, '0');
      expect(parseSize(`${digits.slice(0, -9)}.${digits.slice(-9)}GB`)).toEqual({ bytes });
    });
    fc.assert(property, { seed: 1 });
  });

  it.each(['4', '', 'MB', '0MB', '-3bpw', '3,5bpw', '1e3MB', '60MiBs', '4bit', 3.5, 0, NaN, null, {}])(
    'of %j is refused',
    (size) => expectFailure(quantizeTiny(model, { size }), 'INVALID_ARGUMENT', 'such as 60MB'),
  );

  it('cannot be given with bits', () =>
    expectFailure(
      quantizeTiny(model, { size: '4bpw', bits: 4 }),
      'INVALID_ARGUMENT',
      'either bits or a size',
    ));

  it('that nothing fits is refused with the least that does', async () => {
    const { message } = await expectFailure(quantizeTiny(model, { size: '1kB' }), 'INVALID_ARGUMENT');
    for (const size of /at least (\S+), or (\S+),/.exec(message).slice(1)) {
      const { output, parameters } = await quantizeTiny(model, { ...FEW, size });
      expect(bytesOnDisk(output)).toBeLessThanOrEqual(bytesAllowed(parseSize(size), parameters));
    }
  });
});

describe('a budget', () => {
  it('from 2 to 8 bits is kept and used, and more of it is better', async () => {
    const wide = tinyModel('llama-tied', { hidden_size: 192, intermediate_size: 330, num_hidden_layers: 1 });
    const divergences = [];
    for (const bits of [2, 3, 4.4, 6, 8]) {
      const made = await quantizeTiny(wide, { size: `${bits}bpw` });
      const spent = (8 * bytesOnDisk(made.output)) / made.parameters;
      expect(spent).toBeLessThanOrEqual(bits);
      expect(spent).toBeGreaterThan(0.95 * bits);
      // Only the first is too small for a trellis. Memory pads the rows and columns of so small a model.
      expect(made.warnings.join().includes('larger in memory')).toBe(bits === 2);
      expect(made.residentBytes > 1.15 * made.bytes).toBe(bits === 2);
      divergences.push(await divergenceOf(made, wide));
    }
    expect(divergences).toEqual(divergences.toSorted((a, b) => b - a));
  });

  it.each(['gpt2', 'qwen3', 'llama-bf16'])('in bytes is kept for %s', async (name) => {
    const { output } = await quantizeTiny(tinyModel(name), { ...FEW, size: 80_001 });
    expect(bytesOnDisk(output)).toBeLessThanOrEqual(80_001);
  });

  it('is kept for an encoder', async () => {
    const encoder = writeTinyEncoder(tempFolder(), {});
    const { output } = await quantizeTiny(encoder, { size: '56kB', samples: 32, seqLen: 64 });
    expect(bytesOnDisk(output)).toBeLessThanOrEqual(56_000);
    const { cosineSimilarity } = await evaluate({
      model: output,
      reference: encoder,
      text: SAMPLE_TEXT,
      windows: 8,
    });
    // The budget holds 6 bits for each of 13 matrices, which each add at most their noise. 1 - cosine is half the sum.
    expect(1 - cosineSimilarity!).toBeLessThan((13 * rangeNoise(6, 36)) / 2);
    expect(cosineSimilarity).toBeLessThan(1);
  });

  it('past the widest format gives 8 bits', async () => {
    const { output } = await quantizeTiny(model, { ...FEW, size: '1TB' });
    expect(new Set((await inspect(output)).layers.map(({ bits }) => bits))).toEqual(new Set([8]));
  });

  it('goes where it matters, and beats even bits', async () => {
    const idle = 'model.layers.1.mlp.down_proj';
    const edit = (tensors) =>
      tensors.get(`${idle}.weight`).data.forEach((value, at, all) => (all[at] = value / 1000));
    const lopsided = tinyModel('llama', {}, { edit });
    const even = await quantizeTiny(lopsided);
    const sized = await quantizeTiny(lopsided, { size: even.bytes });
    const layers = await layersOf(sized.output);
    expect([layers[idle].bits, layers['model.layers.1.mlp.up_proj'].bits]).toEqual([2, 2]);
    expect(layers['model.layers.0.self_attn.v_proj'].bits).toBeGreaterThan(4);
    expect(await divergenceOf(sized, lopsided)).toBeLessThan(0.6 * (await divergenceOf(even, lopsided)));
  });

  it.each([
    { weights: { format: 'dual-grained' } },
    'rtn',
    'dpq',
    'statqat',
    'gptvq',
    'zipper',
    'q4_k',
    'w4a16',
  ])('with the recipe %j keeps its formats', async (recipe) => {
    const plain = await quantizeTiny(model, { ...FEW, recipe });
    // Bit-split weights are counted as if every channel had a high part.
    const size = Math.ceil((recipe === 'zipper' ? 1.1 : 1.04) * plain.bytes);
    const { output } = await quantizeTiny(model, { ...FEW, recipe, size });
    expect(bytesOnDisk(output)).toBeLessThanOrEqual(size);
    const formatsOf = async (folder) => (await inspect(folder)).layers.map(({ format }) => format);
    expect(await formatsOf(output)).toEqual(await formatsOf(plain.output));
  });

  it('is kept by a model that is rotated and widened', async () => {
    const recipe = { rotation: { stream: true, heads: true, expansion: 8 } };
    expect(
      bytesOnDisk((await quantizeTiny(model, { ...FEW, recipe, size: '90kB' })).output),
    ).toBeLessThanOrEqual(90_000);
  });

  it("leaves an override's bits alone", async () => {
    const recipe = { overrides: [{ layers: '*.1.mlp.*', weights: { bits: 2 } }] };
    const layers = await layersOf((await quantizeTiny(model, { ...FEW, recipe, size: '1MB' })).output);
    expect([0, 1].map((index) => layers[`model.layers.${index}.mlp.up_proj`].bits)).toEqual([8, 2]);
  });

  it('saves a recipe that gives the same model', async () => {
    const sized = await quantizeTiny(model, { ...FEW, size: '4bpw' });
    const again = await quantizeTiny(model, {
      ...FEW,
      recipe: (await inspect(sized.output)).recipe,
      threads: 2,
    });
    expect(contents(again.output)).toEqual(contents(sized.output));
  });

  it('goes on after a stop while measuring, but not under another budget', async () => {
    const options = { ...FEW, size: '4bpw', calibration: undefined, output: newOutput() };
    const controller = new AbortController();
    const onProgress = ({ stage, done, total }) =>
      stage === 'measure' && done === total - 1 && controller.abort(new Error('enough'));
    await expect(quantizeTiny(model, { ...options, onProgress, signal: controller.signal })).rejects.toThrow(
      'enough',
    );
    await expectFailure(quantizeTiny(model, { ...options, size: '5bpw' }), 'OUTPUT_EXISTS', 'another size');
    const [resumed, unbroken] = [
      await quantizeTiny(model, options),
      await quantizeTiny(model, { ...options, output: newOutput() }),
    ];
    expect(contents(resumed.output)).toEqual(contents(unbroken.output));
  });

  it('takes a calibration text of one token', async () => {
    const { bitsPerWeight } = await quantizeTiny(model, { size: '5bpw', calibration: { text: 'a' } });
    expect(bitsPerWeight).toBeLessThanOrEqual(5);
  });
});
