import { readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, expect, it } from 'vitest';
import { evaluate, inspect, type Progress } from '../../ts/index.js';
import { openModel } from '../../ts/models/open.js';
import { withEngine } from '../../ts/native/engine.js';
import { stagesOf } from '../../ts/runtime/stage.js';
import { Passes } from '../../ts/train/passes.js';
import { ScaleTrainee } from '../../ts/train/scale-trainee.js';
import { Trainer } from '../../ts/train/trainer.js';
import { scope } from '../support/engines.js';
import { contents, load, newOutput, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { gaussian, softmax } from '../support/numbers.js';
import { TINY_PROMPT } from '../support/tiny-models.js';
import { finetuneTiny } from '../support/training.js';

/** Nothing but the weights is rounded, so that the loss has a slope. */
const SMOOTH = {
  activations: { format: 'float' },
  head: { activations: { format: 'float' } },
  kvCache: { format: 'float32' },
};
const ROTATED = { extends: 'gbs', clipSearch: { method: 'none' }, rotation: { stream: true } };

describe('training scales', () => {
  it.each([
    ['llama', SMOOTH],
    ['gpt2', { ...SMOOTH, extends: 'pvq', afterwards: { correction: 'layer' } }],
    ['gpt2', { ...ROTATED, ...SMOOTH, rotation: { expansion: 16 } }],
  ])('of %s under %j has the gradients that moving them shows', async (name, recipe) => {
    const { output } = await quantizeTiny(tinyModel(name), { recipe });
    await withEngine({ threads: 1 }, async (engine) => {
      const model = await openModel(output);
      const trainee = await ScaleTrainee.load(engine, scope, model);
      const [tokens, targets] = [TINY_PROMPT.slice(0, -1), TINY_PROMPT.slice(1)].map((ids) =>
        Int32Array.from(ids),
      );
      const batches = { at: () => ({ tokens, targets, lengths: Int32Array.of(tokens.length) }) };
      const passes = new Passes(engine, scope, stagesOf(model.architecture), tokens.length, false);
      const settings = { batchSize: 1, seqLen: tokens.length, accumulation: 1, steps: 0 } as any;
      const trainer = new Trainer({ engine, trainee, passes, batches, settings });
      for (const { values } of trainee.tensors.values())
        values.write(gaussian(1, values.columns).data.map((x) => x / 10));
      await trainer.start({ restored: false });
      await trainer.accumulate(0);
      for (const [layer, { values, gradient }] of trainee.tensors) {
        const [start, slopes] = [values.read(), gradient.read()];
        const lossAt = async (step: number) => {
          values.write(start.map((change, row) => change + step * Math.sign(slopes[row])));
          await trainee.reload();
          return trainer.finish();
        };
        const slope = ((await lossAt(0.02)) - (await lossAt(-0.02))) / 0.04;
        await lossAt(0);
        expect(slope / slopes.reduce((sum, one) => sum + Math.abs(one), 0), layer).toBeCloseTo(1, 1);
      }
      trainee.release();
    });
  });

  it('brings a 2-bit default nearer to the float model, in the same bytes', async () => {
    const model = tinyModel('llama');
    const trained = await finetuneTiny(model, {
      recipe: 'default',
      bits: 2,
      steps: 60,
      batchSize: 4,
      learningRate: 1e-2,
    });
    const rounded = await quantizeTiny(model, { bits: 2, calibration: SAMPLE_TEXT, samples: 64, seqLen: 40 });
    expect((await inspect(trained.output)).layers).toEqual((await inspect(rounded.output)).layers);
    const [after, before] = await Promise.all(
      [trained, rounded].map(({ output }) =>
        evaluate({ model: output, reference: model, text: SAMPLE_TEXT, context: 40 }),
      ),
    );
    expect(after.klDivergence).toBeLessThan(0.95 * before.klDivergence!);
  });

  it.each(['default', 'gptvq', ROTATED])('saves what its last forward pass ran, under %j', async (recipe) => {
    const { output, losses, finalLoss } = await finetuneTiny(tinyModel('qwen3'), {
      recipe,
      text: { text: Buffer.from(TINY_PROMPT).toString() },
      seqLen: TINY_PROMPT.length - 1,
      batchSize: 1,
      loss: 'next-token',
      learningRate: 3e-2,
    });
    const logits = await (await load(output)).logits(TINY_PROMPT.slice(0, -1));
    const ofTokens = TINY_PROMPT.slice(1).map(
      (next, at) => -Math.log(softmax(logits.subarray(263 * at, 263 * at + 263))[next]),
    );
    expect(ofTokens.reduce((a, b) => a + b) / ofTokens.length).toBeCloseTo(finalLoss, 5);
    expect(finalLoss).toBeLessThan(0.95 * losses[0]);
  });

  it('resumes without quantizing again, to the bytes of an unbroken run, and then leaves only the model', async () => {
    const source = tinyModel('gpt2');
    const whole = await finetuneTiny(source, { recipe: 'default' });
    const [options, controller] = [{ recipe: 'default', output: newOutput() }, new AbortController()];
    const stop = ({ stage, done }: Progress) => stage === 'train' && done === 2 && controller.abort();
    await expect(
      finetuneTiny(source, { ...options, onProgress: stop, signal: controller.signal }),
    ).rejects.toThrow('abort');
    const stages = new Set<string>();
    const resumed = await finetuneTiny(source, { ...options, onProgress: ({ stage }) => stages.add(stage) });
    expect([...stages]).toEqual(['prepare', 'train']);
    expect([resumed.losses, contents(resumed.output)]).toEqual([whole.losses, contents(whole.output)]);
    expect(readdirSync(dirname(options.output))).toEqual(['out']);
  });
});
