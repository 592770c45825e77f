import { randomInt } from 'node:crypto';
import { checkInteger, checkNumber, checkSeed } from '../common/arguments.js';
import type { Sampler } from '../native/jobs.js';
import { Random } from '../common/random.js';

/** Penalties apply first, then the temperature, `topK`, `topP` and `minP`. */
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
  'seed',
] as const;

/** Checks the options. The result gives the sampler for the token after `tokens`. */
export function samplerFor(
  options: SamplingOptions,
): (tokens: readonly number[], promptLength: number) => Sampler {
  const filters = {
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
  return (tokens, promptLength) => ({
    ...filters,
    // One series for each position, so that a draw depends on nothing but the seed.
    random: new Random(seed, tokens.length).uniform(),
    ...(penalized && { ...penalties, history: Int32Array.from(tokens), promptLength }),
  });
}
