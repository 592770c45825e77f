// One request to a model, and the two ways to answer it: whole, or as server-sent events.
import { randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import type { FastifyReply, FastifyRequest } from 'fastify';
import type { GenerateOptions } from '../inference/generate-options.js';
import type { Model, Prompt } from '../inference/model.js';
import type { GeneratedToken } from '../inference/pieces.js';
import { CLIENT_LEFT, describeError, Refusal } from './errors.js';
import type { GeneratingFields } from './fields.js';
import type { ModelMeter } from './metrics.js';

/** Its `index` counts over all the prompts of a request. */
export type Piece = GeneratedToken & { index: number };

/** How a route writes its choices. */
export interface ChoiceWriter {
  idPrefix: string;
  objects: { whole: string; chunk: string };
  whole(pieces: readonly Piece[]): object;
  /** The choices of the chunks that a piece gives. */
  chunks(piece: Piece): object[];
  extra?: object;
}

/** Each source has one `next()` under way, so a slow reader holds them all back. */
async function* merged<Item>(sources: readonly AsyncIterator<Item>[]): AsyncGenerator<[Item, number]> {
  const settled: [Promise<IteratorResult<Item>>, number][] = [];
  let notify: (() => void) | undefined;
  const pull = (source: number): void => {
    const next = sources[source]!.next();
    const arrive = (): void => {
      settled.push([next, source]);
      notify?.();
    };
    next.then(arrive, arrive);
  };
  try {
    for (const source of sources.keys()) pull(source);
    for (let open = sources.length; open > 0;) {
      if (settled.length === 0) await new Promise<void>((resolve) => (notify = resolve));
      const [next, source] = settled.shift()!;
      const { done, value } = await next;
      if (done) open--;
      else {
        yield [value, source];
        pull(source);
      }
    }
  } finally {
    for (const source of sources) void source.return?.();
  }
}

export class Exchange {
  /** Aborts when the client leaves. */
  readonly signal: AbortSignal;
  readonly #usage = { prompt: 0, cached: 0, completion: 0 };

  constructor(
    private readonly request: FastifyRequest,
    private readonly reply: FastifyReply,
    readonly name: string,
    readonly model: Model,
    readonly meter: ModelMeter,
    private readonly tenant: string,
  ) {
    const leaving = new AbortController();
    const leave = (): void => leaving.abort(new Refusal(CLIENT_LEFT, 'The client has left.'));
    this.signal = leaving.signal;
    if (reply.raw.destroyed) leave();
    reply.raw.once('close', leave);
  }

  async complete(
    prompts: readonly Prompt[],
    options: GenerateOptions,
    body: GeneratingFields,
    writer: ChoiceWriter,
  ): Promise<object> {
    const cacheKey = JSON.stringify([this.tenant, body.prompt_cache_key]);
    const pieces = this.#piecesOf(prompts, { ...options, cacheKey, signal: this.signal });
    const head = {
      id: `${writer.idPrefix}-${randomUUID()}`,
      object: writer.objects[body.stream ? 'chunk' : 'whole'],
      created: Math.floor(Date.now() / 1000),
      model: this.name,
    };
    if (!body.stream) {
      const completions: Piece[][] = [];
      for await (const piece of pieces) (completions[piece.index] ??= []).push(piece);
      return {
        ...head,
        choices: completions.map((own) => writer.whole(own)),
        usage: this.#totals(),
        ...writer.extra,
      };
    }
    // The status waits for the first token, so that a refusal is still an HTTP error.
    const first = await pieces.next();
    const events = this.#events(first, pieces, head, writer, body.stream_options?.include_usage === true);
    this.reply.headers({
      'content-type': 'text/event-stream; charset=utf-8',
      'cache-control': 'no-cache',
      'x-accel-buffering': 'no',
    });
    return Readable.from(events, { objectMode: false });
  }

  async *#piecesOf(prompts: readonly Prompt[], options: GenerateOptions): AsyncGenerator<Piece, void> {
    const count = options.n ?? 1;
    const start = performance.now();
    const arrivals: number[] = [];
    for await (const [piece, source] of merged(
      prompts.map((prompt) => this.model.generate(prompt, options)),
    )) {
      const [index, now] = [source * count + piece.index!, performance.now()];
      this.meter.token(index in arrivals ? 'later' : 'first', (now - (arrivals[index] ?? start)) / 1000);
      arrivals[index] = now;
      this.#usage.completion++;
      // The completions of a prompt pay for it once.
      if (piece.usage && piece.index === 0) {
        this.#usage.prompt += piece.usage.promptTokens;
        this.#usage.cached += piece.usage.cachedTokens;
        this.meter.prompt(piece.usage.promptTokens, piece.usage.cachedTokens);
      }
      yield { ...piece, index };
    }
  }

  async *#events(
    first: IteratorResult<Piece, void>,
    rest: AsyncGenerator<Piece, void>,
    head: object,
    writer: ChoiceWriter,
    withUsage: boolean,
  ): AsyncGenerator<string> {
    const event = (data: object): string => `data: ${JSON.stringify(data)}\n\n`;
    const start = { ...head, ...(withUsage && { usage: null }) };
    try {
      for (let next = first; !next.done; next = await rest.next()) {
        const chunks = writer.chunks(next.value);
        if (chunks.length > 0) yield chunks.map((choice) => event({ ...start, choices: [choice] })).join('');
      }
      yield `${withUsage ? event({ ...head, choices: [], usage: this.#totals() }) : ''}data: [DONE]\n\n`;
    } catch (error) {
      if (!this.signal.aborted) yield event(describeError(error, this.request).body);
    } finally {
      await rest.return();
    }
  }

  #totals(): object {
    const { prompt, cached, completion } = this.#usage;
    return {
      prompt_tokens: prompt,
      completion_tokens: completion,
      total_tokens: prompt + completion,
      prompt_tokens_details: { cached_tokens: cached },
    };
  }
}
