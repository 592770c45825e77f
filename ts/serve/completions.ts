// POST /v1/completions
import { z } from 'zod';
import type { Model } from '../inference/model.js';
import { badField } from './errors.js';
import type { Exchange, Piece } from './exchange.js';
import { generatingFields, only, optionsOf } from './fields.js';

/** Prompts times `n`. */
const MOST_CHOICES = 256;

const tokens = z.array(z.int()).min(1);

export const completionFields = generatingFields.extend({
  prompt: z.union(
    [z.string(), tokens, z.array(z.string()).min(1), z.array(tokens).min(1)],
    'Expected text, token ids, or a list of either',
  ),
  max_tokens: z.int().min(1).default(16),
  logprobs: z.int().min(0).max(20).optional(),
  echo: z.boolean().default(false),
  best_of: z.int().optional(),
  suffix: only(''),
});

function nameOf(model: Model, token: number): string {
  const bytes = Buffer.from(model.tokenBytes(token));
  const isText = Buffer.from(bytes.toString()).equals(bytes);
  return isText ? bytes.toString() : `bytes:${bytes.toString('hex').replace(/../g, '\\x$&')}`;
}

export function completeText(exchange: Exchange, body: z.infer<typeof completionFields>): Promise<object> {
  const { model } = exchange;
  const { prompt, n, echo, logprobs, max_tokens: maxTokens } = body;
  const prompts = (typeof prompt === 'string' || typeof prompt[0] === 'number' ? [prompt] : prompt) as (
    string | number[]
  )[];
  if (prompts.length * n > MOST_CHOICES)
    throw badField('prompt', `Expected at most ${MOST_CHOICES} completions in all.`);
  if ((body.best_of ?? n) !== n) throw badField('best_of', 'lowbit does not support a value other than n.');
  if (echo && logprobs !== undefined) throw badField('echo', 'lowbit does not support it beside logprobs.');

  /** The characters of each choice's prompt and text so far. */
  const lengths: number[] = [];
  const choiceOf = (pieces: readonly Piece[]): object => {
    const { index, finishReason = null } = pieces.at(-1)!;
    const own = index in lengths ? '' : prompts[Math.floor(index / n)]!;
    const start = typeof own === 'string' ? own : echo || logprobs !== undefined ? model.decode(own) : '';
    lengths[index] ??= [...start].length;
    const offsets = pieces.map(({ text }) => (lengths[index]! += [...text].length) - [...text].length);
    const described = logprobs !== undefined && {
      tokens: pieces.map(({ token }) => nameOf(model, token)),
      token_logprobs: pieces.map(({ logprob }) => logprob),
      top_logprobs: pieces.map((piece) =>
        Object.fromEntries(
          [...piece.topLogprobs!, piece].map(({ token, logprob }) => [nameOf(model, token), logprob]),
        ),
      ),
      text_offset: offsets,
    };
    const text = (echo ? start : '') + pieces.map((piece) => piece.text).join('');
    return { index, text, logprobs: described || null, finish_reason: finishReason };
  };
  return exchange.complete(prompts, { ...optionsOf(body, {}), maxTokens, logprobs }, body, {
    idPrefix: 'cmpl',
    objects: { whole: 'text_completion', chunk: 'text_completion' },
    whole: choiceOf,
    chunks: (piece) => [choiceOf([piece])],
  });
}
