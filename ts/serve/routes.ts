// OpenAI's routes as a Fastify plugin. Its hooks and its error handler apply to these routes alone.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { Registry } from 'prom-client';
import type { z } from 'zod';
import { checkInteger, checkOptions, checkString, invalidArgument } from '../common/arguments.js';
import type { Model } from '../inference/model.js';
import { excerpt, listed } from '../io/json.js';
import { completeChat } from './chat.js';
import { chatFields } from './chat-fields.js';
import { completeText, completionFields } from './completions.js';
import { badField, CLIENT_LEFT, Refusal, sendError } from './errors.js';
import { Exchange } from './exchange.js';
import { readBody } from './fields.js';
import { Metrics } from './metrics.js';
import { embed, embeddingFields, rerank, rerankFields } from './retrieval.js';

export interface RouteOptions {
  /** By the names that requests use. The caller disposes of them. */
  models: Readonly<Record<string, Model>>;
  /** If given, every route but `/health` asks for it as a bearer token. */
  apiKey?: string;
  /** The most bytes in a request's body. Defaults to 8 MiB. */
  bodyLimit?: number;
  /** Takes the metrics, and is what `/metrics` shows. Defaults to a new one. */
  registry?: Registry;
  /** Requests share cached prefixes only within a tenant, whatever `prompt_cache_key` they send. */
  tenantOf?(request: FastifyRequest): string;
}

/** A client that reads nothing from one such check to the next loses its connection. */
const STALL_MS = 30_000;
const FULL_BODIES = 64;

function modelsOf(given: RouteOptions['models']): Map<string, Model> {
  const models = new Map(Object.entries(given ?? {}));
  if (models.size === 0 || [...models.values()].some((model) => typeof model?.generate !== 'function'))
    throw invalidArgument('models', 'an object of loaded models by name', given);
  return models;
}

function keyCheck(apiKey: string): (request: FastifyRequest) => Promise<void> {
  const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();
  const expected = digestOf(checkString('apiKey', apiKey));
  return async ({ headers }) => {
    const [, given = ''] = /^bearer +(.*)$/i.exec(headers.authorization ?? '') ?? [];
    if (!timingSafeEqual(digestOf(given), expected))
      throw new Refusal(401, 'Expected the API key as "Authorization: Bearer KEY".', 'invalid_api_key');
  };
}

/** A request holds memory before it reaches a model's queue, so the bodies under way have a limit of their own. */
function bodyBudget(bodyLimit: number): (request: FastifyRequest, reply: FastifyReply) => Promise<void> {
  let held = 0;
  return async ({ headers }, { raw }) => {
    // Clients that send in chunks state no length, and seldom send much.
    const bytes = Math.min(Number(headers['content-length'] ?? bodyLimit / 8), bodyLimit);
    if (held + bytes > FULL_BODIES * bodyLimit)
      throw new Refusal(429, 'The server holds too many large requests. Try again later.', 'QUEUE_FULL');
    if (raw.destroyed) return;
    held += bytes;
    raw.once('close', () => (held -= bytes));
  };
}

export async function routes(app: FastifyInstance, options: RouteOptions): Promise<void> {
  // Fastify passes its own options along.
  checkOptions<Record<string, unknown>>({ ...options }, [
    'models',
    'apiKey',
    'bodyLimit',
    'registry',
    'tenantOf',
    'prefix',
    'logLevel',
    'logSerializers',
  ]);
  const { apiKey, registry = new Registry(), tenantOf } = options;
  const bodyLimit = checkInteger('bodyLimit', options.bodyLimit ?? 2 ** 23, 1, 2 ** 28);
  const models = modelsOf(options.models);
  const metrics = new Metrics(registry, models);
  const onRequest = apiKey === undefined ? [] : [keyCheck(apiKey)];
  const onPost = [...onRequest, bodyBudget(bodyLimit)];
  const created = Math.floor(Date.now() / 1000);

  const nameOf = (given: string | undefined): string => {
    const names = [...models.keys()];
    if (given === undefined && names.length > 1) throw badField('model', `Expected one of ${listed(names)}.`);
    if (given === undefined || models.has(given)) return given ?? names[0]!;
    throw new Refusal(
      404,
      `There is no model ${excerpt(given)}. This server has ${listed(names)}.`,
      'model_not_found',
      'model',
    );
  };
  const describe = (id: string): object => ({ id, object: 'model', created, owned_by: 'local' });

  function post<Body extends { model?: string; user?: string; safety_identifier?: string }>(
    path: string,
    fields: z.ZodType<Body>,
    answer: (exchange: Exchange, body: Body) => Promise<object>,
  ): void {
    app.post(path, { onRequest: onPost, bodyLimit }, async (request, reply) => {
      const body = readBody(fields, request.body);
      const name = nameOf(body.model);
      const user = body.safety_identifier ?? body.user;
      if (user !== undefined) request.log.info({ user, model: name }, 'request of a user');
      return answer(
        new Exchange(
          request,
          reply,
          name,
          models.get(name)!,
          metrics.meterOf(name),
          tenantOf?.(request) ?? '',
        ),
        body,
      );
    });
  }

  // A web page can post plain text to any server without asking first.
  app.removeContentTypeParser('text/plain');
  app.setErrorHandler(sendError);
  app.addHook('onRequest', async (request, { raw }) => {
    const start = performance.now();
    raw.once('close', () =>
      metrics.request(
        request.routeOptions.url!,
        raw.writableEnded ? raw.statusCode : CLIENT_LEFT,
        (performance.now() - start) / 1000,
      ),
    );
  });
  app.addHook('onSend', async (_request, { raw }) => {
    if (raw.socket?.setTimeout) raw.setTimeout(STALL_MS, () => raw.socket?.writableLength && raw.destroy());
  });

  post('/v1/chat/completions', chatFields, completeChat);
  post('/v1/completions', completionFields, completeText);
  post('/v1/embeddings', embeddingFields, embed);
  post('/v1/rerank', rerankFields, rerank);
  app.get('/v1/models', { onRequest }, async () => ({
    object: 'list',
    data: [...models.keys()].map(describe),
  }));
  app.get<{ Params: { '*': string } }>('/v1/models/*', { onRequest }, async ({ params }) =>
    describe(nameOf(params['*'])),
  );
  app.get('/metrics', { onRequest }, async (_request, reply) =>
    reply.type(registry.contentType).send(await registry.metrics()),
  );
  app.get('/health', async () => ({ status: 'ok' }));
}
