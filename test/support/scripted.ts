// A tiny chat model that says what a test dictates.
import { onTestFinished, vi } from 'vitest';
import { Engine } from '../../ts/native/engine.js';
import { tinyModel, withChatTemplate } from './models.js';
import { withTokenizer } from './tiny-encoders.js';
import { byteTokenizer, TINY_END_TOKEN } from './tiny-models.js';

export const FORBIDDEN = new Error('The grammar does not allow a dictated token.');

export const TURNS = '{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}';

/** `markers` become special tokens. */
export function chatModel(template: string, markers: string[] = []) {
  const tokenizer = byteTokenizer();
  const [end] = tokenizer.added_tokens;
  tokenizer.added_tokens.push(
    ...markers.map((content, at) => ({ ...end, id: TINY_END_TOKEN + 1 + at, content })),
  );
  return withChatTemplate(
    withTokenizer(tinyModel('llama', { max_position_embeddings: 2048, vocab_size: 270 }), tokenizer),
    template,
  );
}

/** For one request at a time, without drafts. A token that its mask does not allow fails the request. */
export function dictate(tokens: number[]) {
  const run = Engine.prototype.run;
  let place = 0;
  const spy = vi.spyOn(Engine.prototype, 'run').mockImplementation(async function (
    this: Engine,
    job,
    given: any,
  ) {
    const results: any = await run.call(this, job, given);
    if (job !== 'sample') return results;
    const token = (results[0] = tokens[place++] ?? TINY_END_TOKEN);
    const { mask } = given.samplers[0];
    if (mask && !((mask[token >> 5] >> token) & 1)) throw FORBIDDEN;
    return results;
  } as any);
  onTestFinished(() => spy.mockRestore());
  return () => spy.mockRestore();
}
