// Reading a request's body. Every field is honoured or refused.
import { z } from 'zod';
import type { GenerateOptions } from '../inference/generate-options.js';
import { excerpt, isRecord } from '../io/json.js';
import { badField, Refusal } from './errors.js';

/** A field of OpenAI's that is honoured only with these values, or with none. */
export function only(...values: (string | number | boolean)[]): z.ZodType<unknown> {
  const choices =
    values.length > 0 ? ` other than ${values.map((value) => JSON.stringify(value)).join(' or ')}` : '';
  return z
    .custom(
      (value) => values.includes(value as string),
      `lowbit does not support this field${choices && ` with a value${choices}`}`,
    )
    .optional();
}

/** Clients write null for a field that they leave out. */
export function readBody<Body>(schema: z.ZodType<Body>, body: unknown): Body {
  if (!isRecord(body)) throw new Refusal(400, 'Expected a JSON object.', 'INVALID_ARGUMENT');
  const { data, error } = schema.safeParse(
    Object.fromEntries(Object.entries(body).filter(([, value]) => value !== null)),
  );
  if (!error) return data;
  const issue = error.issues[0]!;
  const isUnknown = issue.code === 'unrecognized_keys';
  const param = z.core.toDotPath([...issue.path, ...(isUnknown ? [issue.keys[0]!.slice(0, 100)] : [])]);
  throw badField(
    param,
    `${isUnknown ? `lowbit does not know the field ${excerpt(issue.keys[0])}` : issue.message}.`,
  );
}

export const COMMON_FIELDS = {
  model: z.string().optional(),
  /** For the log. */
  user: z.string().max(1024).optional(),
};

const penalty = z.number().min(-2).max(2).optional();

/** Of both routes that generate. Those from `top_k` on are lowbit's own. */
export const generatingFields = z.strictObject({
  ...COMMON_FIELDS,
  temperature: z.number().min(0).max(2).optional(),
  top_p: z.number().min(0).max(1).optional(),
  presence_penalty: penalty,
  frequency_penalty: penalty,
  logit_bias: z.record(z.string(), z.number()).optional(),
  seed: z.number().refine(Number.isInteger, 'Expected a whole number').optional(),
  stop: z.union([z.string(), z.array(z.string())]).optional(),
  n: z.int().min(1).max(128).default(1),
  stream: z.boolean().default(false),
  stream_options: z
    .strictObject({ include_usage: z.boolean().nullish(), include_obfuscation: only(false) })
    .optional(),
  prompt_cache_key: z.string().max(256).optional(),
  top_k: z.int().min(0).optional(),
  min_p: z.number().optional(),
  repetition_penalty: z.number().optional(),
  ignore_eos: z.boolean().optional(),
  regex: z.string().optional(),
  choices: z.array(z.string()).optional(),
});

export type GeneratingFields = z.infer<typeof generatingFields>;

/** What the body leaves out is taken from `usual`. */
export function optionsOf(body: GeneratingFields, usual: GenerateOptions): GenerateOptions {
  const given: GenerateOptions = {
    temperature: body.temperature,
    topP: body.top_p,
    topK: body.top_k,
    minP: body.min_p,
    presencePenalty: body.presence_penalty,
    frequencyPenalty: body.frequency_penalty,
    repetitionPenalty: body.repetition_penalty,
    logitBias: body.logit_bias,
    seed: body.seed === undefined ? undefined : Number(BigInt.asUintN(53, BigInt(body.seed))),
    stop: body.stop,
    n: body.n,
    ignoreEos: body.ignore_eos,
    regex: body.regex,
    choices: body.choices,
  };
  return {
    temperature: 1,
    ...usual,
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  };
}
