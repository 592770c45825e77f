// The native sampler's results, row by row.
import type { Engine } from '../native/engine.js';
import type { Sampler } from '../native/jobs.js';
import type { Matrix } from '../native/memory.js';
import type { GeneratedToken } from './pieces.js';

/** The token is -1 if the logits are not finite. */
export type Choice = Pick<GeneratedToken, 'token' | 'logprob' | 'topLogprobs'>;

/** From the first rows of `logits`. */
export async function chooseTokens(
  engine: Engine,
  logits: Matrix,
  samplers: readonly Sampler[],
): Promise<Choice[]> {
  if (samplers.length === 0) return [];
  const results = await engine.run('sample', { logits: logits.rowRange(0, samplers.length), samplers });
  let next = samplers.length;
  const read = (): number => results[next++]!;
  return samplers.map(({ alternatives }, row) => ({
    token: results[row]!,
    ...(alternatives !== undefined && {
      logprob: read(),
      topLogprobs: Array.from({ length: alternatives }, () => ({ token: read(), logprob: read() })),
    }),
  }));
}
