import { describe, expect, it } from 'vitest';
import { evaluate, inspect, type Progress, quantizeTensor } from '../../ts/index.js';
import { expectFailure } from '../support/failure.js';
import { contents, load, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { gaussian, softmax } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

const model = tinyModel('llama');

async function divergenceOf({ output }) {
  return (await evaluate({ model: output, reference: model, text: SAMPLE_TEXT, threads: 1 })).klDivergence!;
}

describe('the preset best', () => {
  it("is nearer to the float model than default, within default's bytes and with its tables", async () => {
    const [usual, best] = [await quantizeTiny(model), await quantizeTiny(model, { recipe: 'best' })];
    expect(best.bytes).toBeLessThanOrEqual(usual.bytes);
    expect(await divergenceOf(best)).toBeLessThan(0.9 * (await divergenceOf(usual)));
    const tablesOf = async ({ output }) =>
      (await inspect(output)).layers.filter(({ role }) => role !== 'block');
    expect(await tablesOf(best)).toEqual(await tablesOf(usual));
  });

  it('gains much by two-sided rounding where nine logits see only a part of each output', async () => {
    const narrow = tinyModel('llama', {
      vocab_size: 9,
      bos_token_id: 0,
      eos_token_id: 0,
      num_hidden_layers: 1,
    });
    const ids = Array.from({ length: 120 }, (_, at) => (at * at + (at >> 2)) % 9);
    const predictionsOf = async (folder: string) => {
      const logits = await (await load(folder)).logits(ids);
      return ids.flatMap((_, at) => [...softmax(logits.subarray(9 * at, 9 * at + 9))]);
    };
    const expected = await predictionsOf(narrow);
    const divergenceIf = async (twoSided: boolean) => {
      const options = { recipe: { rounding: { twoSided } }, bits: 3, samples: 32, calibration: undefined };
      const found = await predictionsOf((await quantizeTiny(narrow, options)).output);
      return expected.reduce((sum, own, at) => sum + own * Math.log(own / found[at]), 0);
    };
    expect(await divergenceIf(true)).toBeLessThan(0.75 * (await divergenceIf(false)));
  });

  it('takes twice the usual windows, unless they are given', async () => {
    const sampledBy = async (options) => {
      let tokens = 0;
      const onProgress = ({ stage, total }: Progress) => stage === 'sample' && (tokens = total);
      await quantizeTiny(model, {
        recipe: 'best',
        calibration: undefined,
        seqLen: 3,
        onProgress,
        ...options,
      });
      return tokens;
    };
    expect([await sampledBy({ samples: undefined }), await sampledBy({ samples: 5 })]).toEqual([
      128 * 3,
      5 * 3,
    ]);
  });

  it('resumes after a decoder layer to the bytes of an unbroken run, without measuring sensitivities again', async () => {
    const whole = await quantizeTiny(model, { recipe: 'best', samples: 4 });
    const [options, controller] = [
      { recipe: 'best', samples: 4, output: newOutput() },
      new AbortController(),
    ];
    const stop = ({ secondsLeft }: Progress) => secondsLeft !== undefined && controller.abort();
    await expect(
      quantizeTiny(model, { ...options, onProgress: stop, signal: controller.signal }),
    ).rejects.toThrow('abort');
    const stages = new Set<string>();
    const resumed = await quantizeTiny(model, {
      ...options,
      threads: 2,
      onProgress: ({ stage }) => stages.add(stage),
    });
    expect([...stages]).toEqual(['prepare', 'gradients', 'quantize']);
    expect(contents(resumed.output)).toEqual(contents(whole.output));
  });

  it('keeps to a size, and quantizes an encoder', async () => {
    const encoder = writeTinyEncoder(tempFolder(), {});
    const { bytes } = await quantizeTiny(encoder, { seqLen: 16 });
    const sized = await quantizeTiny(encoder, { recipe: 'best', seqLen: 16, size: bytes - 500 });
    expect(sized.bytes).toBeLessThanOrEqual(bytes - 500);
  });

  it('says what it leaves out for a lone tensor, and refuses a fused rotation', async () => {
    expect((await quantizeTensor(gaussian(3, 64), 'best')).warnings).toEqual([
      expect.stringContaining('not two-sided'),
    ]);
    const recipe = { extends: 'best', rotation: { stream: true } };
    await expectFailure(quantizeTiny(model, { recipe }), 'INVALID_RECIPE', 'fused rotation');
  });
});
