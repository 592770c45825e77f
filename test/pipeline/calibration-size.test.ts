import { expect, it } from 'vitest';
import { openModel } from '../../ts/models/open.js';
import { withEngine } from '../../ts/native/engine.js';
import { fitRequest, readRequest } from '../../ts/pipeline/quantize-options.js';
import { tinyModel } from '../support/models.js';

const NARROW = { hidden_size: 8, num_attention_heads: 2, num_hidden_layers: 1, max_position_embeddings: 512 };

it.each([
  [16_384, {}, 64],
  [18_944, {}, 74],
  [18_944, { samples: 3 }, 3],
  [18_944, { recipe: 'gptq' }, 64],
])('a layer of %i inputs, under %j, is calibrated on %i windows', async (inner, wishes, samples) => {
  const model = await openModel(tinyModel('llama', { ...NARROW, intermediate_size: inner }));
  const request = await readRequest(wishes);
  const { size } = await withEngine({ threads: 1 }, async (engine) =>
    fitRequest(request, model, engine, () => {}),
  );
  expect(size).toEqual({ samples, length: 512 });
});
