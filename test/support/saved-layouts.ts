// Checkpoints with the files, names and shapes that transformers and sentence-transformers save, and seeded values.
// test/reference/families.py records the layouts, and then what those libraries compute from these checkpoints.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { markedTokenizer } from './tiny-encoders.js';
import { safetensors, Weights } from './tiny-models.js';

export const LAYOUTS = JSON.parse(
  readFileSync(join(import.meta.dirname, '../fixtures/saved-layouts.json'), 'utf8'),
);

/** The deviation and the mean. Some families' norms add one to their weights. */
function spreadOf(name: string, shape: number[], family: string): [number, number?] {
  if (name.endsWith('bias')) return [0.3];
  // Slow enough for a state to last through a prompt.
  if (name.endsWith('A_log')) return [1, -3];
  // Gemma 4's attention has no scale but these.
  if (family.startsWith('gemma4') && name.includes('q_norm')) return [0.1, 0.3];
  const addsOne = /^(gemma3|qwen3\.5)/.test(family) && !name.includes('linear_attn.norm');
  if (shape.length === 1) return [0.2, Number(!addsOne)];
  if (name.includes('relative_attention_bias')) return [1.5];
  return [/embed/.test(name) ? 0.25 : 1.2 / Math.sqrt(shape.at(-1)!)];
}

/** `changes` go into JSON files, by name. `edit` may change the tensors of the model itself. */
export function writeLayout(folder: string, name: string, changes = {}, edit = (_tensors) => {}) {
  const { files, tensors } = LAYOUTS[name];
  const write = (file: string, content: string | Buffer) => {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), content);
  };
  write('tokenizer.json', JSON.stringify(markedTokenizer()));
  for (const [file, content] of Object.entries<any>(files))
    write(file, changes[file] ? JSON.stringify({ ...JSON.parse(content), ...changes[file] }) : content);
  Object.entries<any>(tensors).forEach(([file, shapes]) => {
    const weights = new Weights(file.length);
    for (const [tensor, shape] of Object.entries<number[]>(shapes))
      weights.add(tensor, shape, ...spreadOf(tensor, shape, name));
    for (const [tensor, own] of weights.tensors as Map<string, any>) {
      if (tensor.endsWith('_blocks')) own.data = Uint8Array.from(own.data, (value: number) => value * 1e5);
      if (tensor.endsWith('_scales'))
        own.data = Uint8Array.from(own.data, (value: number) => 123 + Math.sign(value) / 2);
    }
    if (file === 'model.safetensors') edit(weights.tensors);
    write(file, safetensors([...weights.tensors], 'F32'));
  });
  return folder;
}

export const GPT_OSS = {
  swiglu_limit: 7,
  swiglu_alpha: 1.702,
  rope_parameters: { rope_type: 'yarn', factor: 4, original_max_position_embeddings: 64 },
};

/** With the changes to their configs that llama.cpp's architectures need. */
export const GGUF_LAYOUTS: [string, object][] = [
  ['phi3', { sliding_window: null }],
  ['phi3-long', {}],
  ['gemma3', { query_pre_attn_scalar: 20 }],
  ['gemma3-capped', { query_pre_attn_scalar: 20, attention_bias: false }],
  ['mixtral', { sliding_window: null }],
  ['qwen3-moe-fused', {}],
  ['gpt-oss', GPT_OSS],
  ['qwen3.5-multimodal', {}],
  ['qwen3.5-square-fused', {}],
  ['gemma4', {}],
  ['gemma4-moe', {}],
];
