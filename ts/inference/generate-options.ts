import { checkFlag, checkInteger, checkOptions, checkString, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { isRecord } from '../io/json.js';
import type { ChatOptions } from './chat.js';
import { plainCopy } from './plain-copy.js';
import type { AnswerRule } from './grammar/constraint.js';
import { SAMPLING_OPTIONS, type SamplerAt, type SamplingOptions, samplerFor } from './sampling.js';
import { checkTools, type ToolOptions, type ToolUse } from './tools.js';

export interface GenerateOptions
  extends SamplingOptions, ToolOptions, Pick<ChatOptions, 'template' | 'variables'> {
  /** Defaults to 256. Generation also ends where the context does. */
  maxTokens?: number;
  /** Generation ends before the first of these. */
  stop?: string | readonly string[];
  /** Go on past end tokens. */
  ignoreEos?: boolean;
  /** The answer is JSON that fits this JSON Schema. */
  schema?: object | boolean;
  /** The whole answer matches this. */
  regex?: string | RegExp;
  /** The answer is one of these. */
  choices?: readonly string[];
  /** Puts reasoning in the pieces' `reasoning`, and not in their `text`. Always so with tools or a constraint. */
  separateReasoning?: boolean;
  /** Gives each piece its log-probability, and those of so many of the likeliest tokens. */
  logprobs?: number;
  /** So many completions of the prompt. Their pieces are interleaved, and each has an `index`. */
  n?: number;
  /** Requests share cached prefixes only with those of the same key. */
  cacheKey?: string;
  signal?: AbortSignal;
}

export interface GenerationSettings extends Pick<GenerateOptions, 'logprobs' | 'n' | 'signal'> {
  maxTokens: number;
  stops: readonly string[];
  ignoreEos: boolean;
  sampler: SamplerAt;
  answer?: AnswerRule;
  toolUse?: ToolUse;
  separateReasoning: boolean;
  cacheKey: string;
}

const MOST_STOPS = 64;
const LONGEST_STOP = 1024;
const MOST_LOGPROBS = 64;
const MOST_COMPLETIONS = 128;
const MOST_CHOICES = 10_000;
/** In characters, of a schema's strings or of all choices. */
const LARGEST_CONSTRAINT = 2 ** 21;
const LONGEST_CACHE_KEY = 1024;

function checkStops(stop: GenerateOptions['stop']): string[] {
  const stops = [stop ?? []].flat();
  if (
    stops.length > MOST_STOPS ||
    stops.some((one) => typeof one !== 'string' || one === '' || one.length > LONGEST_STOP)
  )
    throw invalidArgument('stop', `at most ${MOST_STOPS} strings of 1 to ${LONGEST_STOP} characters`, stop);
  // A lone surrogate in a stop string could otherwise cut a character in two.
  return stops.map((one) => Buffer.from(one).toString());
}

function checkedCopy<Value>(name: string, value: Value): Value {
  const { copy, length } = plainCopy({ value }, name);
  if (length > LARGEST_CONSTRAINT)
    throw new LowbitError('LIMIT_EXCEEDED', `Expected at most ${LARGEST_CONSTRAINT} characters in ${name}.`);
  return (copy as { value: Value }).value;
}

function checkAnswerRule({ schema, regex, choices }: GenerateOptions): AnswerRule | undefined {
  if ([schema, regex, choices].filter((rule) => rule !== undefined).length > 1)
    throw new LowbitError('INVALID_ARGUMENT', 'Expected at most one of schema, regex and choices.');
  if (schema !== undefined) {
    // Another library's schema object would read as a JSON Schema that says nothing.
    if (typeof schema !== 'boolean' && (!isRecord(schema) || typeof schema.parse === 'function'))
      throw invalidArgument('schema', 'a JSON Schema', schema);
    return { schema: checkedCopy('schema', schema) };
  }
  if (regex instanceof RegExp) {
    if (/[imv]/.test(regex.flags)) throw invalidArgument('regex', 'without the flags i, m and v', regex);
    return { regex: regex.source, dotAll: regex.dotAll };
  }
  if (regex !== undefined) return { regex: checkString('regex', regex), dotAll: false };
  if (choices === undefined) return undefined;
  const isList = Array.isArray(choices) && choices.length > 0 && choices.length <= MOST_CHOICES;
  if (!isList || [...choices].some((one) => typeof one !== 'string' || /\p{Surrogate}/u.test(one)))
    throw invalidArgument('choices', `a list of 1 to ${MOST_CHOICES} strings`, choices);
  return { choices: checkedCopy('choices', choices) };
}

export function checkGenerateOptions(options: GenerateOptions, vocabulary = 2 ** 31): GenerationSettings {
  checkOptions(options, [
    ...SAMPLING_OPTIONS,
    'maxTokens',
    'stop',
    'ignoreEos',
    'schema',
    'regex',
    'choices',
    'tools',
    'toolChoice',
    'parallelToolCalls',
    'separateReasoning',
    'template',
    'variables',
    'logprobs',
    'n',
    'cacheKey',
    'signal',
  ]);
  const { maxTokens = 256, logprobs, n, cacheKey = '', signal } = options;
  if (maxTokens !== Infinity) checkInteger('maxTokens', maxTokens, 0, Number.MAX_SAFE_INTEGER);
  if (logprobs !== undefined) checkInteger('logprobs', logprobs, 0, Math.min(MOST_LOGPROBS, vocabulary));
  if (n !== undefined) checkInteger('n', n, 1, MOST_COMPLETIONS);
  if (typeof cacheKey !== 'string' || cacheKey.length > LONGEST_CACHE_KEY)
    throw invalidArgument('cacheKey', `a string of at most ${LONGEST_CACHE_KEY} characters`, cacheKey);
  const [answer, toolUse] = [checkAnswerRule(options), checkTools(options)];
  const ignoreEos = checkFlag('ignoreEos', options.ignoreEos);
  if (ignoreEos && (answer || toolUse))
    throw invalidArgument('ignoreEos', 'off with tools or a constraint', true);
  const separateReasoning = checkFlag(
    'separateReasoning',
    options.separateReasoning ?? Boolean(answer ?? toolUse),
  );
  if (!separateReasoning && (answer || toolUse))
    throw invalidArgument('separateReasoning', 'on with tools or a constraint', false);
  const [stops, sampler] = [checkStops(options.stop), samplerFor(options, vocabulary)];
  return {
    maxTokens,
    stops,
    ignoreEos,
    sampler,
    answer,
    toolUse,
    separateReasoning,
    logprobs,
    n,
    cacheKey,
    signal,
  };
}
