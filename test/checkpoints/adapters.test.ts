// LoRA adapters that PEFT saved, against PEFT's own logits.
import { readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { inspect, loadModel, quantize } from '../../ts/index.js';
import fixture from '../fixtures/adapters.json';
import { folderOf } from '../io/folders.js';
import { expectFailure } from '../support/failure.js';
import { FLOAT_RECIPE, load, newOutput } from '../support/models.js';
import { relativeError } from '../support/numbers.js';

const { ids, bases, cases } = fixture;
const PLAIN = 'every projection';

function decoded(files: Record<string, string>) {
  return Object.fromEntries(
    Object.entries(files).map(([name, content]) => [name, Buffer.from(content, 'base64')]),
  );
}

function adapter(name: string, changes = {}, { beside = false, files = {} } = {}) {
  const [own, ofBase] = [decoded(cases[name].files), decoded(bases[cases[name].base])];
  const config = {
    ...JSON.parse(own['adapter_config.json'].toString()),
    base_model_name_or_path: beside ? 'gone' : folderOf(ofBase),
    ...changes,
  };
  return folderOf({ ...(beside && ofBase), ...own, 'adapter_config.json': config, ...files });
}

/** Both sides compute in FP32, and the fixture has seven digits. */
async function expectLogits(folder: string, name: string) {
  const model = await load(folder, { threads: 1 });
  expect(relativeError(await model.logits(ids), cases[name].logits)).toBeLessThan(1e-5);
  expect(model.warnings).toEqual([]);
}

describe.each(Object.keys(cases))('an adapter of %s', (name) => {
  it('gives its logits alone and beside its base', async () => {
    for (const beside of [false, true]) await expectLogits(adapter(name, {}, { beside }), name);
  });

  it('is merged into a saved model, which needs neither of them', async () => {
    const model = adapter(name);
    const { output } = await quantize({
      model,
      output: newOutput(),
      recipe: FLOAT_RECIPE as any,
      threads: 1,
    });
    rmSync(model, { recursive: true });
    expect(readdirSync(output).join()).not.toContain('adapter');
    await expectLogits(output, name);
  });
});

it('leaves a pair tied if the adapter keeps it so', async () => {
  const tablesOf = async (name: string) =>
    (await inspect(adapter(name))).layers.filter(({ role }) => role !== 'block').length;
  expect(
    await Promise.all(['a whole pair that stays tied', 'a whole table of a tied pair'].map(tablesOf)),
  ).toEqual([1, 2]);
});

it("takes the base's config where a trainer left a copy without weights, and the adapter's own generation config", async () => {
  const files = {
    'config.json': { quantization_config: { quant_method: 'bitsandbytes' } },
    'generation_config.json': { top_k: 3 },
  };
  const folder = adapter(PLAIN, {}, { files });
  await expectLogits(folder, PLAIN);
  expect((await load(folder)).recommendedSampling).toEqual({ topK: 3 });
});

it.each([
  [{ peft_type: 'IA3' }, 'UNSUPPORTED_MODEL', 'IA3'],
  [{ peft_type: 'PREFIX_TUNING' }, 'UNSUPPORTED_MODEL', 'PREFIX_TUNING'],
  [{ use_dora: true }, 'UNSUPPORTED_MODEL', 'use_dora'],
  [{ init_lora_weights: 'pissa' }, 'UNSUPPORTED_MODEL', 'pissa'],
  [{ layer_replication: [[0, 1]] }, 'UNSUPPORTED_MODEL', 'layer_replication'],
  [{ task_type: 'SEQ_CLS' }, 'UNSUPPORTED_MODEL', 'SEQ_CLS'],
  [{ r: 4 }, 'INVALID_CHECKPOINT', 'lora_A'],
  [{ alpha_pattern: { '(a+)+b': 1 } }, 'INVALID_CHECKPOINT', 'alpha_pattern'],
  [{ base_model_name_or_path: '/no/such/base' }, 'NOT_FOUND', '/no/such/base'],
])('refuses %j', async (changes, code, cause) => {
  await expectFailure(loadModel(adapter(PLAIN, changes)), code, cause);
});

it("refuses another model's adapter, one on top of another, half of one, and a pickle", async () => {
  await expectFailure(
    loadModel(adapter(PLAIN, { base_model_name_or_path: adapter(PLAIN) })),
    'UNSUPPORTED_MODEL',
    'has an adapter too',
  );
  const otherBase = { base_model_name_or_path: folderOf(decoded(bases.gpt2)) };
  await expectFailure(loadModel(adapter(PLAIN, otherBase)), 'INVALID_CHECKPOINT', 'belongs to no tensor');
  const folder = adapter(PLAIN, {}, { beside: true });
  renameSync(join(folder, 'adapter_model.safetensors'), join(folder, 'adapter_model.bin'));
  await expectFailure(loadModel(folder), 'UNSUPPORTED_MODEL', 'adapter_model.bin');
  rmSync(join(folder, 'adapter_config.json'));
  writeFileSync(join(folder, 'adapter_model.safetensors'), '');
  await expectFailure(loadModel(folder), 'INVALID_CHECKPOINT', 'adapter_config.json is missing');
});
