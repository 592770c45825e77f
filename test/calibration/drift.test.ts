import { describe, expect, it } from 'vitest';
import { evaluate } from '../../ts/index.js';
import { openModel } from '../../ts/models/open.js';
import { rowsOfMatrix } from '../../ts/runtime/float-weights.js';
import { partsOf, transformerLayerStage } from '../../ts/runtime/stage.js';
import { CalibratedInput } from '../../ts/calibration/calibrated-input.js';
import { correctedRows, driftFactor } from '../../ts/solve/drift-change.js';
import { driftOf } from '../support/drift.js';
import { describeOnEachIsa, scope, upload } from '../support/engines.js';
import { contents, quantizeTiny, SAMPLE_TEXT, tinyModel } from '../support/models.js';
import { correlated, gaussian, plainProduct, relativeError, transposed } from '../support/numbers.js';
import { tempFolder } from '../support/temp.js';
import { writeTinyEncoder } from '../support/tiny-encoders.js';

describeOnEachIsa('the change that takes off a drift', (engine) => {
  it.each([
    [7, 5],
    [67, 33],
    [301, 70],
  ])('solves the damped normal equations for %i inputs and %i outputs', async (inputs, outputs) => {
    const tokens = 3 * inputs;
    const [x, reached, wanted] = [
      correlated(tokens, inputs),
      gaussian(tokens, outputs, 3),
      gaussian(tokens, outputs, 4),
    ];
    const weights = gaussian(outputs, inputs, 5);
    const input = new CalibratedInput(
      engine,
      { name: 'x', width: inputs, tokens, replay: undefined },
      { hessian: true, sample: false },
    );
    const drift = driftOf(engine, inputs, outputs);
    for (const first of [0, inputs, 2 * inputs]) {
      const batch = (tensor) => upload(tensor).rowRange(first, inputs);
      await input.add(batch(x));
      await drift.add(batch(x), batch(reached), batch(wanted));
    }
    const corrected = scope.matrix(outputs, inputs);
    const rows = await correctedRows(
      { engine },
      scope,
      rowsOfMatrix(engine, upload(weights)),
      (own) => driftFactor({ engine }, own, input.statistics()),
      drift.products,
    );
    await rows.read(0, corrected.rowRange(0, 2));
    await rows.read(2, corrected.rowRange(2, outputs - 2));
    input.release();

    const change = {
      data: corrected.read().map((value, at) => value - weights.data[at]),
      shape: weights.shape,
    };
    const explained = plainProduct(x, change);
    const rest = wanted.data.map((value, at) => value - reached.data[at] - explained[at]);
    const damping = ((0.1 + 2 / 3) * x.data.reduce((sum, value) => sum + value * value, 0)) / inputs;
    const slopes = plainProduct(transposed({ data: rest, shape: wanted.shape }), transposed(x));
    expect(
      relativeError(
        change.data.map((value) => damping * value),
        slopes,
      ),
    ).toBeLessThan(1e-3);
  });
});

describe('corrective calibration', () => {
  it('cuts a decoder layer after each sum', async () => {
    const namesOf = async (folder: string) =>
      partsOf(transformerLayerStage((await openModel(folder)).architecture, 0)).map(({ graph }) =>
        graph
          .layers()
          .map(({ name }) => name.split('.').at(-1))
          .join(),
      );
    expect(await namesOf(tinyModel('llama'))).toEqual([
      'q_proj,k_proj,v_proj,o_proj',
      'gate_proj,up_proj,down_proj',
    ]);
    expect(await namesOf(writeTinyEncoder(tempFolder(), {}))).toEqual([
      'query,key,value,dense',
      'dense,dense',
      '',
    ]);
  });

  it('is sequential when there are too few tokens to correct any layer', async () => {
    const model = tinyModel('llama');
    const weightsOf = async (mode: string) => {
      const { output } = await quantizeTiny(model, {
        recipe: { calibration: { mode } },
        samples: 1,
        seqLen: 16,
      });
      return { ...contents(output), 'config.json': undefined };
    };
    expect(await weightsOf('corrective')).toEqual(await weightsOf('sequential'));
  });

  it.each(['gpt2', 'llama'])('brings %s nearer to the float model', async (name) => {
    const reference = tinyModel(name);
    const divergenceOf = async (mode: string) => {
      const { output } = await quantizeTiny(reference, {
        recipe: { calibration: { mode } },
        bits: 3,
        samples: 24,
      });
      return (await evaluate({ model: output, reference, text: SAMPLE_TEXT, threads: 1 })).klDivergence;
    };
    expect(await divergenceOf('corrective')).toBeLessThan(0.9 * (await divergenceOf('sequential')));
  });
});
