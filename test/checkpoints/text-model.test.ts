import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { load } from '../support/models.js';
import { relativeError } from '../support/numbers.js';
import { writeLayout } from '../support/saved-layouts.js';
import { tempFolder } from '../support/temp.js';
import { safetensors, TINY_PROMPT, Weights } from '../support/tiny-models.js';

const STORED = 'language_model.model.';
const multimodal = (edit?) => writeLayout(tempFolder(), 'gemma3-multimodal', {}, edit);
const logitsOf = async (folder: string) => (await load(folder, { onWarning: () => {} })).logits(TINY_PROMPT);

describe('the text model of a multimodal checkpoint', () => {
  it("is found under the names of transformers' modules too", async () => {
    const rename = (tensors) => {
      const own = [...tensors].filter(([name]) => name.startsWith(STORED));
      expect(own.length).toBeGreaterThan(0);
      for (const [name, tensor] of own)
        tensors.set(name.replace(STORED, 'model.language_model.'), tensor).delete(name);
    };
    expect(await logitsOf(multimodal(rename))).toEqual(await logitsOf(multimodal()));
  });

  it.each([STORED, 'model.language_model.'])(
    'takes an adapter under %s, without its part for images',
    async (root) => {
      const module = 'layers.1.mlp.down_proj';
      const adapter = new Weights(0);
      const [a, b] = Object.entries({ A: [1, 76], B: [48, 1] }).map(([half, shape]) => {
        const name = `base_model.model.${root}${module}.lora_${half}.weight`;
        adapter.add(name, shape, 0.3);
        adapter.add(
          `base_model.model.model.vision_tower.encoder.layers.0.mlp.fc1.lora_${half}.weight`,
          [1, 1],
          1,
        );
        return adapter.tensors.get(name)!.data;
      });
      const adapted = multimodal();
      writeFileSync(join(adapted, 'adapter_model.safetensors'), safetensors([...adapter.tensors], 'F32'));
      writeFileSync(
        join(adapted, 'adapter_config.json'),
        JSON.stringify({ peft_type: 'LORA', r: 1, lora_alpha: 2 }),
      );
      const merged = multimodal((tensors) => {
        const { data } = tensors.get(`${STORED}${module}.weight`);
        data.forEach((value, at) => (data[at] = value + 2 * b[Math.floor(at / 76)] * a[at % 76]));
      });
      expect(relativeError(await logitsOf(adapted), await logitsOf(merged))).toBeLessThan(1e-5);
    },
  );
});
