// POST /v1/chat/completions
import type { Model } from '../inference/model.js';
import type { TokenLogprob } from '../inference/pieces.js';
import { type ChatFields, chatOptionsOf, messagesOf } from './chat-fields.js';
import type { Exchange, Piece } from './exchange.js';

function logprobsOf(model: Model, pieces: readonly Piece[]): object | null {
  if (pieces[0]!.logprob === undefined) return null;
  const described = ({ token, logprob }: TokenLogprob): object => {
    const bytes = model.tokenBytes(token);
    return { token: Buffer.from(bytes).toString(), logprob, bytes: [...bytes] };
  };
  // An end token is no part of the content.
  const said = pieces.filter(
    ({ token, finishReason }) => finishReason !== 'stop' || model.decode([token]) !== '',
  );
  const content = said.map(({ token, logprob, topLogprobs }) => ({
    ...described({ token, logprob: logprob! }),
    top_logprobs: topLogprobs!.map(described),
  }));
  return { content, refusal: null };
}

function callsOf({ toolCalls }: Piece): object[] | undefined {
  return toolCalls?.map(({ id, name, arguments: given }) => ({
    id,
    type: 'function',
    function: { name, arguments: JSON.stringify(given) },
  }));
}

function finishReasonOf({ finishReason, toolCalls }: Piece): string | null {
  return finishReason === 'stop' && toolCalls ? 'tool_calls' : (finishReason ?? null);
}

export async function completeChat(exchange: Exchange, body: ChatFields): Promise<object> {
  const { model } = exchange;
  const begun = new Set<number>();
  return exchange.complete([messagesOf(body)], await chatOptionsOf(body, model), body, {
    idPrefix: 'chatcmpl',
    objects: { whole: 'chat.completion', chunk: 'chat.completion.chunk' },
    extra: { metadata: body.metadata },
    whole(pieces) {
      const last = pieces.at(-1)!;
      const text = pieces.map((piece) => piece.text).join('');
      const message = {
        role: 'assistant',
        content: text === '' && last.toolCalls ? null : text,
        reasoning_content: pieces.map(({ reasoning = '' }) => reasoning).join('') || undefined,
        tool_calls: callsOf(last),
        refusal: null,
      };
      return {
        index: last.index,
        message,
        logprobs: logprobsOf(model, pieces),
        finish_reason: finishReasonOf(last),
      };
    },
    chunks(piece) {
      const { index, text, reasoning, finishReason } = piece;
      const chunk = (delta: object, logprobs: object | null = null): object => ({
        index,
        delta,
        logprobs,
        finish_reason: null,
      });
      const chunks = begun.has(index) ? [] : [chunk({ role: 'assistant', content: '' })];
      begun.add(index);
      if (text !== '' || reasoning || body.logprobs)
        chunks.push(
          chunk({ content: text || undefined, reasoning_content: reasoning }, logprobsOf(model, [piece])),
        );
      for (const [at, call] of (callsOf(piece) ?? []).entries())
        chunks.push(chunk({ tool_calls: [{ index: at, ...call }] }));
      return finishReason ? [...chunks, { ...chunk({}), finish_reason: finishReasonOf(piece) }] : chunks;
    },
  });
}
