import { randomInt } from 'node:crypto';
import { checkInteger, checkNumber, checkSeed, invalidArgument } from '../common/arguments.js';
import { isRecord } from '../io/json.js';
import type { Sampler } from '../native/jobs.js';
import { LIMITS } from '../common/limits.js';
import { Random } from '../common/random.js';

/** Penalties and biases apply first, then a constraint, the temperature, `topK`, `topP` and `minP`. */
export interface SamplingOptions {
  /** 0, the default, always takes the most likely token. */
  temperature?: number;
  /** Keeps this many of the most likely tokens; 0 keeps all. */
  topK?: number;
  /** Keeps the fewest tokens whose probabilities add up to this. */
  topP?: number;
  /** Drops tokens less likely than this part of the most likely one. */
  minP?: number;
  /** Divides the positive logits of tokens in the prompt or the output, and multiplies the negative ones. */
  repetitionPenalty?: number;
  /** Subtracted from the logit of a token that has been generated. */
  presencePenalty?: number;
  /** Subtracted once for each time that a token has been generated. */
  frequencyPenalty?: number;
  /** Added to the logits of these token ids. -100 all but bans a token. */
  logitBias?: Readonly<Record<number, number>>;
  seed?: number;
}

export const SAMPLING_OPTIONS = [
  'temperature',
  'topK',
  'topP',
  'minP',
  'repetitionPenalty',
  'presencePenalty',
  'frequencyPenalty',
  'logitBias',
  'seed',
] as const;

const MOST_BIASES = 4096;

/** Gives the sampler for the token after `tokens` and `draft`, in one of a prompt's completions. */
export type SamplerAt = (
  tokens: readonly number[],
  promptLength: number,
  completion?: number,
  draft?: readonly number[],
) => Sampler;

function biasesOf(given: unknown, vocabulary: number): Pick<Sampler, 'biasedTokens' | 'biases'> {
  if (given === undefined) return {};
  const entries = given instanceof Map ? [...given] : isRecord(given) ? Object.entries(given) : undefined;
  if (!entries || entries.length > MOST_BIASES)
    throw invalidArgument('logitBias', `an object with at most ${MOST_BIASES} token ids`, given);
  const idOf = (key: unknown): unknown => (/^\d+$/.test(String(key)) ? Number(key) : key);
  return {
    biasedTokens: Int32Array.from(entries, ([key]) =>
      checkInteger('a key of logitBias', idOf(key), 0, vocabulary - 1),
    ),
    biases: Float32Array.from(entries, ([key, bias]) => checkNumber(`logitBias[${key}]`, bias, -100, 100)),
  };
}

/** Checks the options. */
export function samplerFor(options: SamplingOptions, vocabulary = 2 ** 31): SamplerAt {
  const filters = {
    ...biasesOf(options.logitBias, vocabulary),
    temperature: checkNumber('temperature', options.temperature ?? 0, 0, 1000),
    topK: checkInteger('topK', options.topK ?? 0, 0, 2 ** 31 - 1),
    topP: checkNumber('topP', options.topP ?? 1, 0, 1),
    minP: checkNumber('minP', options.minP ?? 0, 0, 1),
  };
  const penalties = {
    repetitionPenalty: checkNumber('repetitionPenalty', options.repetitionPenalty ?? 1, 0.01, 100),
    presencePenalty: checkNumber('presencePenalty', options.presencePenalty ?? 0, -100, 100),
    frequencyPenalty: checkNumber('frequencyPenalty', options.frequencyPenalty ?? 0, -100, 100),
  };
  const seed = checkSeed(options.seed ?? randomInt(2 ** 47));
  const penalized =
    penalties.repetitionPenalty !== 1 || penalties.presencePenalty !== 0 || penalties.frequencyPenalty !== 0;
  return (tokens, promptLength, completion = 0, draft = []) => ({
    ...filters,
    // One series for each position, so that a draw depends on nothing but the seed.
    random: new Random(seed, tokens.length + draft.length + completion * (LIMITS.context + 1)).uniform(),
    ...(penalized && { ...penalties, history: Int32Array.from(tokens.concat(draft)), promptLength }),
  });
}
