import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { blendedRoute } from '../../ts/calibration/expert-tokens.js';
import { compare, evaluate, inspect } from '../../ts/index.js';
import { exported } from '../support/exports.js';
import { expectFailure } from '../support/failure.js';
import { load, newOutput, quantizeTiny, SAMPLE_TEXT } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { TINY_PROMPT } from '../support/tiny-models.js';

const saved = (name: string, config = {}, edit?) =>
  writeLayout(tempFolder(), name, { 'config.json': config }, edit);
const judged = (model: string, reference?: string) =>
  evaluate({ model, reference, text: SAMPLE_TEXT, context: 128, windows: 12, threads: 1 });

describe("an expert's calibration", () => {
  it('takes its own tokens by their weights, and others from all over the text if those are few', () => {
    const route = { rows: Int32Array.of(1, 2), weights: Float32Array.of(0.1, 0.7) };
    const blended = blendedRoute(route, 10, 6);
    expect([...blended.rows]).toEqual([1, 2, 3, 5, 7, 9]);
    expect(relativeError(blended.weights, [0.2, 1.4, 0.5, 0.5, 0.5, 0.5])).toBeLessThan(1e-6);
    expect([blendedRoute(route, 10, 1).rows.length, blendedRoute(route, 3, 6).rows.length]).toEqual([2, 3]);
  });

  it('serves one that no token reaches as well as the others', async () => {
    const source = saved(
      'gpt-oss',
      {},
      (tensors) => (tensors.get('model.layers.0.mlp.router.bias').data[2] = -99),
    );
    const { rows, warnings } = await compare({
      model: source,
      recipes: [{ calibration: { mode: 'sequential' } }],
      text: SAMPLE_TEXT,
      calibration: SAMPLE_TEXT,
      samples: 4,
      seqLen: 128,
      windows: 1,
      context: 64,
      threads: 1,
      output: `${newOutput()}.html`,
    });
    const errorOf = (name: string) =>
      rows[0].layers.find((layer) => layer.name === `model.layers.0.mlp.${name}`)!.error;
    expect([warnings, errorOf('router')]).toEqual([[], 0]);
    for (const part of ['gate_proj', 'down_proj'])
      expect(Math.abs(Math.log(errorOf(`experts.2.${part}`) / errorOf(`experts.1.${part}`)))).toBeLessThan(
        0.4,
      );
  });

  it.each(['mixtral', 'gemma4-moe'])(
    'lowers the divergence of %s by feedback, and again by correction',
    async (name) => {
      const source = saved(name);
      const divergences: number[] = [];
      const nearest = { overrides: [{ layers: '*.experts.*', rounding: { method: 'nearest' } }] };
      const sequential = { calibration: { mode: 'sequential' } };
      for (const recipe of [{ ...sequential, ...nearest }, sequential, {}])
        divergences.push(
          (await judged((await quantizeTiny(source, { bits: 3, samples: 24, recipe })).output, source))
            .klDivergence!,
        );
      expect(divergences).toEqual(divergences.toSorted((a, b) => b - a));
    },
  );

  it('works on text that the model writes, and keeps the routers in floats', async () => {
    const { output } = await quantizeTiny(saved('qwen3.5-moe'), {
      calibration: undefined,
      samples: 6,
      seqLen: 32,
    });
    const floats = (await inspect(output)).layers.filter(
      ({ format, name }) => format === 'float' && name.includes('.0.'),
    );
    expect(floats.map(({ name }) => name.split('.').at(-1))).toEqual([
      'in_proj_a',
      'in_proj_b',
      'gate',
      'shared_expert_gate',
    ]);
  });
});

it('gives the experts of a layer one format under a size', async () => {
  const { layers } = await inspect(
    (await quantizeTiny(saved('mixtral'), { size: '9bpw', samples: 4, seqLen: 64 })).output,
  );
  const formats = layers
    .filter(({ name }) => name.includes('.experts.'))
    .map(({ name, format, bits }) => `${name.replace(/experts\.\d/, '')} ${format} ${bits}`);
  expect(new Set(formats).size).toBe(2 * 3);
});

it('takes two-sided rounding and a rotation of the heads where experts are left out of them', async () => {
  const source = saved('gpt-oss');
  const recipes = [
    {
      extends: 'best',
      allocation: 'fixed',
      overrides: [{ layers: '*expert*', rounding: { twoSided: false } }],
    },
    {
      extends: 'gbs',
      clipSearch: { metric: 'divergence', tokens: 64, tolerance: 0.1 },
    },
  ];
  const wanted = await (await load(source)).logits(TINY_PROMPT);
  for (const [index, recipe] of recipes.entries()) {
    const { output } = await quantizeTiny(source, { recipe, bits: [5, 8][index], samples: 4, seqLen: 64 });
    expect(relativeError(await (await load(output)).logits(TINY_PROMPT), wanted)).toBeLessThan(0.3);
  }
});

it('reports how often the routing agrees with the reference', async () => {
  const source = saved('mixtral-fused');
  // The three best and the three worst of five experts have one in common.
  const contrary = saved('mixtral-fused', {}, (tensors) => {
    const router = tensors.get('model.layers.0.mlp.gate.weight');
    router.data = router.data.map((weight) => -weight);
  });
  expect((await judged(contrary, source)).routingAgreement).toBeCloseTo(1 / 3, 12);
  expect((await judged(source, source)).routingAgreement).toBe(1);
  expect(await judged(source)).not.toHaveProperty('routingAgreement');
  expect(await judged(source, saved('phi3'))).not.toHaveProperty('routingAgreement');
});

it("exports a config's whole floats with their point, without which transformers refuses them", async () => {
  const { output } = await exported(saved('gpt-oss', { swiglu_limit: 7 }), 'safetensors');
  expect(readFileSync(join(output, 'config.json'), 'utf8')).toMatch(
    /"num_experts_per_tok": 2,.*"swiglu_limit": 7\.0,/s,
  );
});

it("passes over the keys that Gemma 4's checkpoints store for layers that borrow theirs", async () => {
  const source = saved('gemma4', {}, (tensors) => {
    for (const part of ['k_proj', 'x_proj'])
      tensors.set(
        `model.layers.2.self_attn.${part}.weight`,
        tensors.get('model.layers.0.self_attn.k_proj.weight'),
      );
  });
  expect((await inspect(source)).warnings).toEqual([
    expect.stringMatching(/stored tensor "[\w.]+x_proj.weight", /),
  ]);
});

const STORED = 'model.layers.0.mlp.experts';

describe('is refused with its cause:', () => {
  it.each([
    ['mixtral', { num_experts_per_tok: 6 }, 'INVALID_CHECKPOINT', 'at most 5 experts'],
    ['mixtral', { num_local_experts: 1000, num_hidden_layers: 40 }, 'LIMIT_EXCEEDED', '40000 experts'],
    ['mixtral', { num_local_experts: 6 }, 'INVALID_CHECKPOINT', 'gate.weight'],
    ['qwen3.5', { linear_num_value_heads: 3 }, 'INVALID_CHECKPOINT', 'share key heads'],
    ['qwen3.5', { layer_types: ['mamba', 'full_attention'] }, 'UNSUPPORTED_MODEL', 'mamba'],
    ['gemma4', { num_kv_shared_layers: 3 }, 'INVALID_CHECKPOINT', 'num_kv_shared_layers'],
    ['gemma4', { use_bidirectional_attention: 'all' }, 'UNSUPPORTED_MODEL', 'use_bidirectional_attention'],
    [
      'gemma4',
      { per_layer_config: { 1: { intermediate_size: 9 } } },
      'INVALID_CHECKPOINT',
      'intermediate_size',
    ],
  ])('%s with %j', async (name, config, code, cause) => {
    await expectFailure(inspect(saved(name, config)), code, cause);
  });

  it.each([
    [
      'MXFP4 without scales',
      'gpt-oss-mxfp4',
      (tensors) => tensors.delete(`${STORED}.down_proj_scales`),
      'with scales beside it',
    ],
    [
      'MXFP4 with misshapen scales',
      'gpt-oss-mxfp4',
      (tensors) => (tensors.get(`${STORED}.down_proj_scales`).shape = [4, 32, 2]),
      'one for each block',
    ],
    [
      'a gate and a way up of different sizes',
      'mixtral-fused',
      (tensors) => (tensors.get(`${STORED}.gate_up_proj`).shape = [5, 9, 384]),
      'whole layers',
    ],
    [
      'fused experts in one matrix',
      'mixtral-fused',
      (tensors) => (tensors.get(`${STORED}.down_proj`).shape = [240, 36]),
      'a matrix for each expert',
    ],
  ])('%s', async (_, name, edit, cause) => {
    await expectFailure(inspect(saved(name, {}, edit)), 'INVALID_CHECKPOINT', cause);
  });

  it('an MXFP4 exponent that is not a number', async () => {
    const source = saved(
      'gpt-oss-mxfp4',
      {},
      (tensors) => (tensors.get(`${STORED}.down_proj_scales`).data[70] = 255),
    );
    await expectFailure(load(source), 'NOT_FINITE', 'experts.1.down_proj');
  });

  it.each([
    ['qwen3.5', { rotation: { heads: true } }, 'rotation.heads'],
    ['gemma4', { rotation: { heads: true } }, 'rotation.heads'],
    ['gemma4', { attention: { format: 'minifloat' } }, 'attention.format'],
    ['mixtral', { extends: 'fp4', scales: { metric: 'fisher' } }, '*expert*'],
  ])('%s under %j', async (name, recipe, cause) => {
    await expectFailure(quantizeTiny(saved(name), { recipe }), 'UNSUPPORTED_MODEL', cause);
  });

  it.each([
    ['qwen3-moe', 'choice of biases'],
    ['gpt-oss', 'gate in its experts'],
    ['qwen3.5-moe', 'size of a head'],
  ])('%s as GGUF', async (name, cause) => {
    await expectFailure(exported(saved(name), 'gguf'), 'UNSUPPORTED_MODEL', cause);
  });
});
