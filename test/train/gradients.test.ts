import { expect, it } from 'vitest';
import { openModel } from '../../ts/models/open.js';
import { nextTokenLoss, OutputGradients } from '../../ts/calibration/output-gradients.js';
import { Network } from '../../ts/runtime/network.js';
import { stagesOf } from '../../ts/runtime/stage.js';
import families from '../fixtures/families.json';
import fixture from '../fixtures/gradients.json';
import { describeOnEachIsa, scope, upload } from '../support/engines.js';
import { FLOAT_RECIPE, tinyModel } from '../support/models.js';
import { gaussian, largestGap, softmax } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_MODELS, TINY_PROMPT } from '../support/tiny-models.js';
import { trainerOf } from '../support/training.js';

const WINDOWS = [TINY_PROMPT, TINY_PROMPT.toReversed()];
const ROUNDED = { ...FLOAT_RECIPE, extends: 'statqat', weights: {}, scales: { rule: 'analytic' } };

/** As test/reference/gradients.py records a gradient. */
function summarise(gradient: ArrayLike<number>) {
  const values = Array.from(gradient);
  const products = fixture.waves.map((wave) =>
    values.reduce((sum, value, at) => sum + value * Math.cos(wave * at), 0),
  );
  return [Math.sqrt(values.reduce((sum, value) => sum + value * value, 0)), ...products];
}

function gapOf(gradient: ArrayLike<number>, expected: number[]) {
  // A key's bias shifts all scores alike, so its gradient is nothing but rounding.
  return largestGap(summarise(gradient), expected) / (expected[0] + 1e-3);
}

async function expectGradients({ trainer, trainee }, expected, tolerance: number) {
  expect(Math.abs((await trainer.accumulate(0)) / expected.loss - 1)).toBeLessThan(tolerance);
  expect([...trainee.tensors.keys()].toSorted()).toEqual(Object.keys(expected.tensors).toSorted());
  for (const [name, { gradient }] of trainee.tensors)
    expect(gapOf(gradient.read(), expected.tensors[name]), name).toBeLessThan(tolerance);
}

function dot(a, b) {
  return a.reduce((sum, value, at) => sum + value * b[at], 0);
}

describeOnEachIsa('gradients', (engine) => {
  it.each(Object.keys(fixture).filter((name) => name in TINY_MODELS))("of %s are PyTorch's", async (name) => {
    await expectGradients(
      await trainerOf(engine, tinyModel(name), FLOAT_RECIPE, WINDOWS),
      fixture[name],
      1e-4,
    );
  });

  it.each(Object.entries<any>(families.decoders).filter(([, own]) => own.tensors))(
    "of %s are PyTorch's",
    async (name, own) => {
      await expectGradients(
        await trainerOf(engine, writeLayout(tempFolder(), name), FLOAT_RECIPE, WINDOWS),
        own,
        1e-4,
      );
    },
  );

  it.each([undefined, 6])(
    'of attention in both directions, with a window of %s, are the slopes of a plain one',
    async (window) => {
      const [lengths, headSize, scale] = [[67, 3], 5, 0.7];
      const bias = window && gaussian(1, 2 * 67 - 1, 6);
      const [queries, keys, values, gradient, direction] = [1, 2, 3, 4, 5].map((seed) =>
        gaussian(70, headSize, seed),
      );
      const lossAt = (moved, step: number) => {
        const [q, k, v] = [queries, keys, values].map(
          (own) => (token: number) =>
            Array.from(
              { length: headSize },
              (_, at) =>
                own.data[token * headSize + at] +
                (own === moved ? step * direction.data[token * headSize + at] : 0),
            ),
        );
        let loss = 0;
        for (let token = 0; token < 70; token++) {
          const seen = [...Array(70).keys()].filter(
            (other) => other < lengths[0] === token < lengths[0] && Math.abs(other - token) < (window ?? 70),
          );
          const weights = softmax(
            seen.map((other) => scale * dot(q(token), k(other)) + (bias ? bias.data[66 + other - token] : 0)),
          );
          seen.forEach(
            (other, at) => (loss += weights[at] * dot(v(other), gradient.data.subarray(token * headSize))),
          );
        }
        return loss;
      };
      const found = [0, 1, 2].map(() => scope.matrix(70, headSize));
      await engine.run('attentionGradient', {
        queries: upload(queries),
        keys: upload(keys),
        values: upload(values),
        gradient: upload(gradient),
        queryGradient: found[0],
        keyGradient: found[1],
        valueGradient: found[2],
        lengths: Int32Array.from(lengths),
        headSize,
        scale,
        bidirectional: true,
        window,
        distanceBias: bias && upload(bias),
      });
      for (const [index, moved] of [queries, keys, values].entries())
        expect(dot(found[index].read(), direction.data)).toBeCloseTo(
          (lossAt(moved, 1e-5) - lossAt(moved, -1e-5)) / 2e-5,
          3,
        );
    },
  );

  it('add up over the passes of a step', async () => {
    await expectGradients(
      await trainerOf(engine, tinyModel('qwen3'), FLOAT_RECIPE, WINDOWS, { accumulation: 2 }),
      fixture.qwen3,
      1e-4,
    );
  });

  // Some values lie so near a tie that the two round them apart.
  it('go straight through rounded weights and inputs', async () => {
    const source = tinyModel('llama');
    await expectGradients(
      await trainerOf(engine, source, ROUNDED, WINDOWS),
      fixture['rounded weights'],
      2e-2,
    );
    const both = { ...ROUNDED, activations: { format: 'integer' } };
    await expectGradients(await trainerOf(engine, source, both, WINDOWS), fixture['rounded inputs'], 0.1);
  });

  it('of the divergence from the float model are also the same', async () => {
    const source = tinyModel('llama');
    const opened = await openModel(source);
    const teacher = await Network.load(engine, opened, opened.architecture, { cachePages: () => 3 });
    await expectGradients(
      await trainerOf(engine, source, ROUNDED, WINDOWS, { teacher }),
      fixture.distillation,
      5e-2,
    );
    teacher.release();
  });

  it("at each layer's output, for the Fisher metric, sum to its bias's", async () => {
    const model = await openModel(tinyModel('llama-biases'));
    const stages = stagesOf(model.architecture);
    const found = await OutputGradients.measure(
      { engine, model },
      scope,
      stages,
      nextTokenLoss(
        engine,
        WINDOWS.map((window) => Int32Array.from(window)),
      ),
    );
    const samples = [...(await found.samples(scope, stages[1])), ...(await found.samples(scope, stages[2]))];
    expect(samples).toHaveLength(14);
    for (const [name, { gradient }] of samples) {
      const means = new Float64Array(gradient.columns);
      gradient.read().forEach((value, at) => (means[at % gradient.columns] += value / gradient.rows));
      expect(gapOf(means, fixture['llama-biases'].tensors[`${name}.bias`]), name).toBeLessThan(1e-4);
    }
  });
});
