import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { LowbitError } from '../../ts/index.js';
import { openModel } from '../../ts/models/open.js';
import { PRESETS } from '../../ts/recipes/presets.js';
import { resolveRecipe, settingsByLayer } from '../../ts/recipes/resolve.js';
import { Graph, wholeGraph } from '../../ts/runtime/graph.js';
import { expectFailure } from '../support/failure.js';
import { tinyModel } from '../support/models.js';
import { tempFolder } from '../support/temp.js';

const LAYERS = ['h.0.up', 'h.1.up', 'h.1.down'].map((name) => ({
  name,
  role: 'block' as const,
  outputs: 1,
  inputs: 1,
}));

function graphOf(layers) {
  const graph = new Graph();
  for (const layer of layers) graph.linear(graph.input(1), layer);
  return graph;
}

describe('recipes', () => {
  it.each([...PRESETS.keys()])('%s resolves to itself when saved and read again', async (name) => {
    const path = join(tempFolder(), 'recipe.json');
    const resolved = await resolveRecipe(name, /^(zipper|q\d)/.test(name) ? undefined : 3);
    writeFileSync(path, `\uFEFF${JSON.stringify(resolved, null, 2).replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(await resolveRecipe(path)).toEqual(resolved);
  });

  it('inherit what they do not say, and treat bits as a floor outside the decoder layers', async () => {
    const recipe = await resolveRecipe(
      { extends: 'gptq', weights: { groupSize: 32 }, embedding: { weights: { bits: 2 } } },
      3,
    );
    expect(recipe.weights).toMatchObject({ format: 'integer', bits: 3, groupSize: 32, symmetric: false });
    expect(recipe.rounding.method).toBe('error-feedback');
    expect([recipe.head.weights.bits, recipe.embedding.weights.bits]).toEqual([8, 2]);
    expect((await resolveRecipe('default', 8)).head.weights.bits).toBe(8);
  });

  it("take a minifloat's bits from its name, and drop a static rule with the static scale", async () => {
    const recipe = await resolveRecipe({
      extends: 'optimal-scale',
      weights: { format: 'minifloat', minifloat: 'e3m2' },
      activations: { format: 'float' },
    });
    expect(recipe.weights.bits).toBe(6);
    expect(recipe.activations).toMatchObject({ scale: 'per-token', rule: 'min-max' });
  });

  it("that were written for a paper's own form still resolve to it", async () => {
    const fitted = await resolveRecipe({ extends: 'fp4', activations: { rule: 'optimal' } });
    expect(fitted.activations).toMatchObject({ scale: 'static', rule: 'optimal' });
    const integers = await resolveRecipe({
      extends: 'fp4',
      activations: { format: 'integer', rule: 'optimal' },
    });
    expect(integers.activations).toMatchObject({ format: 'integer', scale: 'static' });
    const widened = await resolveRecipe({ extends: 'gbs', rotation: { expansion: 8 } });
    expect(widened.rotation).toEqual({ stream: true, heads: true, expansion: 8 });
  });

  it.each([
    [{}, 'trellis'],
    [{ weights: { bits: 2 }, rounding: { damping: 1 }, kvCache: { format: 'int8' } }, 'trellis'],
    [{ extends: 'rtn', weights: { format: 'trellis' } }, 'trellis'],
    [{ weights: { bits: 6 } }, 'dual-grained'],
    [{ weights: { groupSize: 'row' } }, 'dual-grained'],
    [{ scales: { rule: 'analytic' } }, 'dual-grained'],
    [{ rounding: { order: 'natural' } }, 'dual-grained'],
    [{ transforms: { hadamard: false } }, 'dual-grained'],
    [{ weights: { format: 'integer' } }, 'integer'],
  ])('give %j the format %s', async (recipe: any, format) => {
    const own =
      format === 'trellis'
        ? { transforms: { hadamard: true }, weights: { format, groupSize: 'row' } }
        : {
            weights: { format, groupSize: 64, symmetric: false, ...recipe.weights },
            scales: { rule: 'grid-search', ...recipe.scales },
            rounding: { order: 'group-aware', ...recipe.rounding },
          };
    expect(await resolveRecipe(recipe)).toMatchObject(own);
  });

  it.each([
    ['llama', 'default', /\.v_proj|\.11\.mlp/],
    ['llama', { overrides: [{ layers: '*.v_proj', weights: { bits: 4 } }] }, /\.11\.mlp/],
    ['llama', { overrides: [{ layers: '*.mlp.*', weights: { groupSize: 32 } }] }, /\.v_proj/],
    ['llama', 'trellis', /none/],
    ['llama', { weights: { groupSize: 64 } }, /none/],
    ['gpt2', 'default', /\.11\.mlp/],
  ])('give a %s of 12 decoder layers under %j an extra bit in %s', async (name, recipe: any, raised) => {
    const { architecture } = await openModel(
      tinyModel(name, { [name === 'gpt2' ? 'n_layer' : 'num_hidden_layers']: 12 }),
    );
    const { graph } = wholeGraph(architecture);
    const settings = settingsByLayer(await resolveRecipe(recipe), graph);
    const blocks = graph.layers().filter(({ role }) => role === 'block');
    expect(blocks.map((layer) => settings.get(layer.name)!.weights.bits)).toEqual(
      blocks.map((layer) => (raised.test(layer.name) ? 5 : 4)),
    );
  });

  it('override layers by name, later ones last', async () => {
    const overrides = [
      { layers: 'h.1.*', weights: { bits: 6 } },
      { layers: '*.down', weights: { bits: 8 } },
      { layers: 'h.0.up', weights: { format: 'float' } },
    ] as any;
    const settings = [...settingsByLayer(await resolveRecipe({ overrides }), graphOf(LAYERS)).values()];
    expect(settings.map(({ weights }) => (weights.format === 'float' ? 32 : weights.bits))).toEqual([
      32, 6, 8,
    ]);
  });

  it('match a pattern as its regular expression would', async () => {
    const [base, word] = [
      await resolveRecipe(),
      (unit) => fc.string({ unit: fc.constantFrom(...unit), minLength: 1, maxLength: 5 }),
    ];
    const property = fc.property(word('ab*'), word('ab'), (layers, name) => {
      const apply = () =>
        settingsByLayer({ ...base, overrides: [{ layers }] }, graphOf([{ ...LAYERS[0], name }]));
      const outcome = (() => {
        try {
          return apply().size;
        } catch (error: any) {
          return error.code;
        }
      })();
      expect(outcome).toBe(new RegExp(`^${layers.replaceAll('*', '.*')}$`).test(name) ? 1 : 'INVALID_RECIPE');
    });
    fc.assert(property, { seed: 1, numRuns: 2000 });
  });

  it.each([
    ['gtpq', 'Did you mean "gptq"'],
    ['GPTQ', 'Did you mean "gptq"'],
    [{ extends: 'defualt' }, 'Did you mean "default"'],
    [{ wieghts: {} }, 'Did you mean "weights"'],
    [{ head: { weights: { groupsize: 32 } } }, 'Did you mean "groupSize"'],
    [{ rounding: { order: 'group_aware' } }, 'Did you mean "group-aware"'],
    [{ weights: { groupSize: 48 } }, 'multiple of 32'],
    [{ weights: { groupSize: 2 ** 40 } }, '1 to 131072'],
    [{ weights: { bits: 7 } }, 'weights.bits'],
    [{ weights: { format: 'float' }, rounding: { method: 'error-feedback' } }, 'float weights'],
    [{ extends: 'rtn', activations: { scale: 'static' } }, 'integer or minifloat activations'],
    [{ activations: { rule: 'optimal' } }, 'static scale'],
    [{ weights: { groupSize: 'tensor' } }, 'for each row'],
    [{ extends: 'fp4', weights: { groupSize: 'tensor' } }, 'or rows'],
    [{ extends: 'statqat', weights: { bits: 8 } }, 'at most 6 bits'],
    [{ extends: 'fp4', weights: { minifloat: 'e4m3', bits: 4 } }, 'e4m3 has 8 bits'],
    [{ extends: 'fp4', weights: { minifloat: 'e6m1' } }, '5 exponent bits'],
    [{ extends: 'dpq', weights: { minifloat: 'e5m2' } }, 'e4m3 or e4m3-ieee'],
    [{ attention: { format: 'minifloat', minifloat: 'e3m3' } }, 'no codes of 7 bits'],
    [{ extends: 'gptvq', codebooks: { dimensions: 4 } }, 'only 2 in 4 dimensions'],
    [{ extends: 'gptvq', codebooks: { rank: 'half' } }, 'one dimension'],
    [{ extends: 'pvq', weights: { groupSize: 512 } }, 'at most 256'],
    [{ extends: 'pvq', weights: { groupSize: 12 } }, 'multiple of 8'],
    [{ extends: 'pvq', rounding: { order: 'activation' } }, 'tear vectors apart'],
    [{ weights: { bits: 3.5 } }, 'weights.bits'],
    [{ transforms: { maxShift: 1.5 } }, 'whole number'],
    [{ extends: 'dgq', weights: { groupSize: 'row' } }, 'at most 256'],
    [{ embedding: { rounding: { method: 'error-feedback' } } }, 'looked up'],
    [[], 'object'],
  ])('refuse %j', async (recipe: any, cause) => {
    await expectFailure(resolveRecipe(recipe), 'INVALID_RECIPE', cause);
  });

  it('refuse a newer version and a missing file', async () => {
    await expectFailure(
      resolveRecipe({ version: 2, future: true } as any),
      'UNSUPPORTED_VERSION',
      'version 2',
    );
    await expectFailure(resolveRecipe(join(tempFolder(), 'none.json')), 'NOT_FOUND', 'none.json');
  });

  it('answer any JSON under any key with a recipe or an error of ours', async () => {
    const keys = fc.constantFrom(
      'weights',
      'rounding',
      'head',
      'overrides',
      'kvCache',
      'rotation',
      'clipSearch',
      'version',
      'extends',
      'bits',
      'order',
      '__proto__',
    );
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(fc.jsonValue({ maxDepth: 1 }), fc.dictionary(keys, tie('value'), { maxKeys: 2 })),
    }));
    const property = fc.asyncProperty(fc.dictionary(keys, value, { maxKeys: 2 }), async (recipe) => {
      const outcome = await resolveRecipe(recipe).catch((error) => error);
      expect(outcome instanceof LowbitError || outcome.version === 1).toBe(true);
    });
    await fc.assert(property, { seed: 1, numRuns: 500 });
  });
});
