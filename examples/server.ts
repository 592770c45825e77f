// An OpenAI-style server on loopback. Concurrent requests share forward passes with no work from this file.
// Usage: npx tsx examples/server.ts MODEL [PORT]
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { loadModel, LowbitError } from 'lowbit';
import { z } from 'zod';

const MAX_BODY_BYTES = 2 ** 20;
const STATUS: Record<string, number> = {
  INVALID_ARGUMENT: 400,
  LIMIT_EXCEEDED: 400,
  UNSUPPORTED_MODEL: 400,
  QUEUE_FULL: 429,
};

const number = z.number().nullish();
const content = z.union([z.string(), z.array(z.looseObject({ type: z.string() }))]).nullish();
const requestSchema = z.object({
  messages: z.array(z.looseObject({ role: z.string(), content })).default([]),
  prompt: z.string().default(''),
  stream: z.boolean().nullish(),
  stream_options: z.object({ include_usage: z.boolean().nullish() }).nullish(),
  stop: z.union([z.string(), z.array(z.string())]).nullish(),
  n: z.literal(1).nullish(),
  tools: z.array(z.unknown()).max(0, 'This server does not call tools.').nullish(),
  max_tokens: z.int().min(1).nullish(),
  max_completion_tokens: z.int().min(1).nullish(),
  temperature: number,
  top_p: number,
  presence_penalty: number,
  frequency_penalty: number,
  seed: number,
});

const [name = '', port = '8080'] = process.argv.slice(2);
const model = await loadModel(name).catch((error: Error) => {
  console.error(`${error.message}\nUsage: server.ts MODEL [PORT]`);
  process.exit(1);
});

function reply(response: ServerResponse, status: number, body: object): void {
  response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
}

function refuse(response: ServerResponse, status: number, message: string, code?: string): void {
  const body = { error: { message, code, type: status < 500 ? 'invalid_request_error' : 'server_error' } };
  if (response.headersSent) response.end(`data: ${JSON.stringify(body)}\n\n`);
  else reply(response, status, body);
}

async function complete(request: IncomingMessage, response: ServerResponse, chat: boolean): Promise<void> {
  const controller = new AbortController();
  const { signal } = controller;
  response.on('close', () => controller.abort());
  const body = requestSchema.parse(await json(request));
  const prompt = chat
    ? await model.encodeChat(body.messages, { signal })
    : await model.encode(body.prompt, { signal });
  const recommended = chat ? model.recommendedSampling : {};
  const pieces = model.generate(prompt, {
    ...recommended,
    maxTokens: body.max_completion_tokens ?? body.max_tokens ?? (chat ? Infinity : 16),
    temperature: body.temperature ?? recommended.temperature ?? 1,
    topP: body.top_p ?? recommended.topP,
    presencePenalty: body.presence_penalty ?? recommended.presencePenalty,
    frequencyPenalty: body.frequency_penalty ?? recommended.frequencyPenalty,
    seed: body.seed ?? undefined,
    stop: body.stop ?? undefined,
    signal,
  });

  const object = chat ? `chat.completion${body.stream ? '.chunk' : ''}` : 'text_completion';
  const head = { id: `cmpl-${randomUUID()}`, object, created: Math.floor(Date.now() / 1000), model: name };
  const choicesOf = (text: string, reason?: string): object[] => {
    const said = chat
      ? { [body.stream ? 'delta' : 'message']: { role: 'assistant', content: text } }
      : { text };
    return [{ index: 0, ...said, finish_reason: reason ?? null }];
  };
  const send = async (event: object): Promise<void> => {
    // The status waits for the first token, so that a refusal is still an HTTP error.
    if (!response.headersSent)
      response.writeHead(200, { 'content-type': 'text/event-stream', 'cache-control': 'no-cache' });
    if (!response.write(`data: ${JSON.stringify({ ...head, ...event })}\n\n`))
      await once(response, 'drain', { signal });
  };

  let [whole, count, reason]: [string, number, string?] = ['', 0];
  for await (const { text, finishReason } of pieces) {
    [whole, count, reason] = [whole + text, count + 1, finishReason];
    if (body.stream) await send({ choices: choicesOf(text, reason) });
  }
  const usage = {
    prompt_tokens: prompt.length,
    completion_tokens: count,
    total_tokens: prompt.length + count,
  };
  if (!body.stream) return reply(response, 200, { ...head, choices: choicesOf(whole, reason), usage });
  if (body.stream_options?.include_usage) await send({ choices: [], usage });
  response.end('data: [DONE]\n\n');
}

const server = createServer(async (request, response) => {
  const route = `${request.method} ${request.url}`;
  const { host = '', 'content-type': type = '', 'content-length': length } = request.headers;
  // The first two checks keep a web page in the user's browser from using the server.
  if (!/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host))
    return refuse(response, 403, 'Expected a loopback host.');
  if (request.method === 'POST' && !type.startsWith('application/json'))
    return refuse(response, 415, 'Expected JSON.');
  if (route === 'GET /v1/models')
    return reply(response, 200, {
      object: 'list',
      data: [{ id: name, object: 'model', created: 0, owned_by: 'local' }],
    });
  if (route !== 'POST /v1/chat/completions' && route !== 'POST /v1/completions')
    return refuse(response, 404, `There is no ${route}.`);
  if (!(Number(length) <= MAX_BODY_BYTES))
    return refuse(response, 413, `Expected a Content-Length of at most ${MAX_BODY_BYTES}.`);
  try {
    await complete(request, response, route.includes('chat'));
  } catch (error) {
    if (error instanceof LowbitError) refuse(response, STATUS[error.code] ?? 500, error.message, error.code);
    else if (error instanceof z.ZodError) refuse(response, 400, z.prettifyError(error));
    else refuse(response, error instanceof SyntaxError ? 400 : 500, (error as Error).message);
  }
});

server.listen(Number(port), '127.0.0.1', () =>
  console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`),
);
