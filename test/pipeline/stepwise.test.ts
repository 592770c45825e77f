import { describe, expect, it } from 'vitest';
import { openModel } from '../../ts/models/open.js';
import { withEngine } from '../../ts/native/engine.js';
import { withScope } from '../../ts/native/memory.js';
import { HiddenStates } from '../../ts/calibration/hidden-states.js';
import { KeptInputs } from '../../ts/calibration/kept-inputs.js';
import { loadParameters } from '../../ts/runtime/parameters.js';
import { transformerLayerStage, embeddingStage, inputOf, partsOf } from '../../ts/runtime/stage.js';
import { quantizeTiny, tinyModel } from '../support/models.js';

const folder = tinyModel('llama');

describe('stepwise calibration', () => {
  it.each([
    ['q_proj', 'o_proj', false],
    ['o_proj', 'up_proj', true],
    ['up_proj', 'down_proj', true],
    ['gate_proj', 'up_proj', false],
  ])('lets the rounding of %s reach %s in the same decoder layer: %s', async (earlier, later, reaches) => {
    const storedAfter = async (mode: string, bits: number) => {
      const recipe = {
        extends: 'gptq',
        calibration: { mode },
        overrides: [{ layers: `*.${earlier}`, weights: { bits } }],
      };
      const { checkpoint } = await openModel((await quantizeTiny(folder, { recipe })).output);
      const name = `model.layers.0.${later === 'o_proj' ? 'self_attn' : 'mlp'}.${later}.codes`;
      let stored = '';
      await checkpoint.read(name, (chunk) => (stored += chunk.join()));
      return stored;
    };
    const differs = async (mode: string) => (await storedAfter(mode, 2)) !== (await storedAfter(mode, 8));
    expect([await differs('stepwise'), await differs('sequential')]).toEqual([reaches, false]);
  });

  it.each([
    [1, 0],
    [700, 1],
    [1200, 3],
  ])('advances to the same bits with room for %i tokens, which keeps %i batches', async (rows, count) => {
    const model = await openModel(folder);
    const { architecture } = model;
    // Batches of 480, 480 and 120 tokens: the last must not take the place of the second.
    const windows = Array.from({ length: 27 }, (_, at) =>
      Int32Array.from({ length: 40 }, (__, place) => (7 * at + place * place) % architecture.vocabulary),
    );
    const statesAfter = (keeps: boolean) =>
      withEngine({ threads: 1 }, (engine) =>
        withScope(async (scope) => {
          const states = new HiddenStates(engine, scope, windows, architecture.width);
          const embedding = embeddingStage(architecture);
          await states.advance(embedding, await loadParameters(engine, scope, model, embedding.graph, {}));
          for (const part of partsOf(transformerLayerStage(architecture, 0))) {
            const parameters = await loadParameters(engine, scope, model, part.graph, {});
            const value = inputOf(part, part.graph.layers().at(-1));
            const kept = new KeptInputs(engine, scope, { rows, columns: value.width + 5 });
            for await (const [x] of states.observe(part, parameters, [value])) await kept.add(value, x);
            const known = kept.take();
            expect(known.batches).toHaveLength(count);
            await states.advance(part, parameters, keeps ? known : undefined);
          }
          return [0, 1, 2].map((batch) => states.batch(batch).read());
        }),
      );
    expect(await statesAfter(true)).toEqual(await statesAfter(false));
  });
});
