// POST /v1/embeddings, and POST /v1/rerank in the shape that Cohere and Jina use.
import { z } from 'zod';
import type { TextOptions } from '../inference/text-tasks.js';
import { badField } from './errors.js';
import type { Exchange } from './exchange.js';
import { COMMON_FIELDS } from './fields.js';

const MOST_TEXTS = 2048;

const textFields = z.strictObject({ ...COMMON_FIELDS, prompt_name: z.string().optional() });
const text = z.string().min(1);

export const embeddingFields = textFields.extend({
  input: z.union(
    [text, z.array(text).min(1).max(MOST_TEXTS)],
    `Expected a text or a list of 1 to ${MOST_TEXTS} texts, none empty. Token ids are not supported`,
  ),
  encoding_format: z.enum(['float', 'base64']).default('float'),
  dimensions: z.int().min(1).optional(),
});

export const rerankFields = textFields.extend({
  query: z.string(),
  documents: z
    .array(z.union([z.string(), z.strictObject({ text: z.string() })]))
    .min(1)
    .max(MOST_TEXTS),
  top_n: z.int().min(1).optional(),
  return_documents: z.boolean().default(false),
});

async function counted<Result>(
  { signal, meter }: Exchange,
  promptName: string | undefined,
  run: (options: TextOptions) => Promise<Result>,
): Promise<[Result, object]> {
  let tokens = 0;
  const result = await run({ promptName, signal, onTokens: (count) => (tokens += count) });
  meter.prompt(tokens, 0);
  return [result, { prompt_tokens: tokens, total_tokens: tokens }];
}

/** The first values, at the whole vector's length. It keeps its meaning only for a model that was trained for this. */
function shortened(vector: Float32Array, dimensions = vector.length): Float32Array {
  if (dimensions > vector.length) throw badField('dimensions', `The model's vectors have ${vector.length}.`);
  if (dimensions === vector.length) return vector;
  const start = vector.subarray(0, dimensions);
  const scale = Math.hypot(...vector) / (Math.hypot(...start) || 1);
  return start.map((value) => value * scale);
}

export async function embed(exchange: Exchange, body: z.infer<typeof embeddingFields>): Promise<object> {
  const [vectors, usage] = await counted(exchange, body.prompt_name, (options) =>
    exchange.model.embed([body.input].flat(), options),
  );
  const data = vectors.map((whole, index) => {
    const vector = shortened(whole, body.dimensions);
    const bytes = Buffer.from(vector.buffer, vector.byteOffset, vector.byteLength);
    return {
      object: 'embedding',
      index,
      embedding: body.encoding_format === 'base64' ? bytes.toString('base64') : [...vector],
    };
  });
  return { object: 'list', model: exchange.name, data, usage };
}

export async function rerank(exchange: Exchange, body: z.infer<typeof rerankFields>): Promise<object> {
  const texts = body.documents.map((document) => (typeof document === 'string' ? document : document.text));
  const [scores, usage] = await counted(exchange, body.prompt_name, (options) =>
    exchange.model.rerank(body.query, texts, options),
  );
  const results = scores
    .map((score, index) => ({
      index,
      relevance_score: score,
      ...(body.return_documents && { document: { text: texts[index] } }),
    }))
    .toSorted((a, b) => b.relevance_score - a.relevance_score);
  return { model: exchange.name, results: results.slice(0, body.top_n), usage };
}
