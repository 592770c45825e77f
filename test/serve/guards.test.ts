// What the server refuses, and how it stands up to clients that misbehave.
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, it } from 'vitest';
import { load } from '../support/models.js';
import { chatModel, TURNS } from '../support/scripted.js';
import { MAIN, serve, serveCommand, until } from '../support/servers.js';

const folder = chatModel(TURNS);
const CHAT = '/v1/chat/completions';
const ASKED = { model: 'm', messages: [{ role: 'user' as const, content: 'a' }], max_tokens: 5 };
const LONG = { ...ASKED, max_tokens: 2000, ignore_eos: true };

async function start(loading = {}, serving = {}) {
  const model = await load(folder, { threads: 1, ...loading });
  return { model, ...(await serve({ m: model }, serving)) };
}

it('honours or refuses each field, and names the one that it refuses', async () => {
  const { post } = await start();
  const refused = {
    temperature: 3,
    n: 0,
    store: true,
    service_tier: 'flex',
    audio: {},
    modalities: ['audio'],
    prediction: { type: 'content', content: 'a' },
    functions: [],
    web_search_options: {},
    verbosity: 'low',
    reasoning_effort: 'high',
    top_logprobs: 2,
    max_tokns: 1,
    messages: [{ role: 'function', content: '' }],
    tools: [{ type: 'custom', custom: { name: 'a' } }],
    response_format: { type: 'yaml' },
    chat_template_kwargs: { a: '<|endoftext|>' },
    stream_options: { include_obfuscation: true },
  };
  for (const [field, value] of Object.entries(refused)) {
    const response = await post(CHAT, { ...ASKED, [field]: value });
    expect([response.status, await response.json()]).toEqual([
      400,
      {
        error: {
          type: 'invalid_request_error',
          code: 'INVALID_ARGUMENT',
          param: expect.stringContaining(field),
          message: expect.stringContaining(field),
        },
      },
    ]);
  }
  for (const fields of [{ suffix: 'a' }, { best_of: 2 }, { echo: true, logprobs: 1 }, { prompt: [] }])
    expect(
      ((await (await post('/v1/completions', { prompt: 'a', ...fields })).json()) as any).error.param,
    ).toBe(Object.keys(fields)[0]);
  const harmless = {
    store: false,
    service_tier: 'auto',
    modalities: ['text'],
    user: 'u',
    stop: null,
    tools: [],
    metadata: { a: 'b' },
  };
  expect(await (await post(CHAT, { ...ASKED, ...harmless })).json()).toMatchObject({
    metadata: { a: 'b' },
    object: 'chat.completion',
  });
});

it('gives each kind of bad request its status, before any event', async () => {
  const { url, post } = await start();
  const saying = (content: unknown) =>
    post(CHAT, { ...ASKED, stream: true, messages: [{ role: 'user', content }] });
  const cases: [Promise<Response>, number, RegExp][] = [
    [saying('x'.repeat(3000)), 400, /context of 2048/],
    [saying([{ type: 'image_url', image_url: { url: 'data:' } }]), 400, /only text/],
    [saying(undefined), 400, /content/],
    [
      post(CHAT, {
        ...ASKED,
        stream: true,
        response_format: { type: 'json_schema', json_schema: { name: 'a', schema: { if: {} } } },
      }),
      400,
      /"if"/,
    ],
    [
      post(
        CHAT,
        `{"messages": [{"role": "user", "content": "a", "x": ${'['.repeat(1e5)}${']'.repeat(1e5)}}]}`,
      ),
      400,
      /nested/,
    ],
    [post(CHAT, { ...ASKED, model: 'other' }), 404, /"m"/],
    [post(CHAT, '{'), 400, /JSON/],
    [post(CHAT, '[]'), 400, /object/],
    [post(CHAT, '{}', { 'content-type': 'text/plain' }), 415, /Media/],
    [fetch(`${url}/v1/nothing`), 404, /nothing/],
    [fetch(`${url}/v1/models/%E0%A4%A`), 400, /url/],
  ];
  for (const [pending, status, message] of cases) {
    const response = await pending;
    expect([response.status, ((await response.json()) as any).error.message]).toEqual([
      status,
      expect.stringMatching(message),
    ]);
  }
  const [foreign] = await once(get(`${url}/v1/models`, { headers: { host: 'other.example' } }), 'response');
  expect(foreign.statusCode).toBe(403);
});

it('refuses a body that is too large, and drops a client that is too slow', async () => {
  const { url } = await start({}, { arrivalMs: 300 });
  const answerTo = (request: string) => {
    const socket = connect(Number(new URL(url).port), '127.0.0.1');
    socket.write(request);
    return text(socket);
  };
  const head = (length: number) =>
    `POST ${CHAT} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: ${length}\r\n\r\n`;
  const answers = await Promise.all([head(2 ** 23 + 1), `${head(100)}{`, 'POST /v1'].map(answerTo));
  expect(answers.map((answer) => answer.split(' ')[1])).toEqual(['413', '408', '408']);
});

it('holds only so many large bodies at once', async () => {
  const { url, post } = await start();
  const head = `POST ${CHAT} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: ${2 ** 23}\r\n\r\n`;
  const sockets = Array.from({ length: 64 }, () => connect(Number(new URL(url).port), '127.0.0.1'));
  for (const socket of sockets) socket.write(head);
  const answersWith = (status: number) => until(async () => (await post(CHAT, '{}')).status === status);
  await answersWith(429);
  for (const socket of sockets) socket.destroy();
  await answersWith(400);
  expect((await post(CHAT, ASKED)).status).toBe(200);
});

it('asks for its key on every route but health', async () => {
  const { url, post, client } = await start({}, { apiKey: 'secret' });
  const statuses = await Promise.all([
    post(CHAT, ASKED),
    post(CHAT, ASKED, { authorization: 'Bearer secre' }),
    ...['/v1/models', '/v1/models/m', '/metrics', '/health'].map((path) => fetch(url + path)),
  ]);
  expect(statuses.map(({ status }) => status)).toEqual([401, 401, 401, 401, 401, 200]);
  expect((await client.models.retrieve('m')).id).toBe('m');
});

it('answers overload with 429, stops for a client that leaves, and counts both', async () => {
  const { model, url, post, client } = await start({ maxBatch: 1, maxQueue: 1, draft: false });
  const [leaving, impatient] = [new AbortController(), new AbortController()];
  const first = await post(CHAT, { ...LONG, stream: true }, {}, leaving.signal);
  const second = post(CHAT, LONG, {}, impatient.signal).catch(() => 'left');
  await until(() => model.stats().waiting === 1);
  const third = await post(CHAT, { ...ASKED, stream: true });
  expect([first.status, third.status, third.headers.get('retry-after')]).toEqual([200, 429, '1']);
  // Otherwise it could take the first one's place for a token.
  impatient.abort();
  await until(() => model.stats().waiting === 0);
  leaving.abort();
  await until(() => model.stats().running + model.stats().waiting === 0);
  expect([await second, model.stats().cacheBytes]).toEqual(['left', 0]);
  await client.chat.completions.create(ASKED);
  const metrics = await (await fetch(`${url}/metrics`)).text();
  for (const [status, count] of [
    [200, 1],
    [429, 1],
    [499, 2],
  ])
    expect(metrics).toContain(`lowbit_requests_total{route="${CHAT}",status="${status}"} ${count}`);
  expect(metrics).toContain('lowbit_first_token_seconds_count{model="m"} 2');
  expect(Number(/completion_tokens_total\S+ (\d+)/.exec(metrics)![1])).toBeLessThan(2000);
});

it('reports a failure in mid-stream as an event', async () => {
  const { model, client } = await start();
  const reading = async () => {
    for await (const _ of await client.chat.completions.create({ ...LONG, stream: true }))
      await model.dispose();
  };
  await expect(reading()).rejects.toMatchObject({ code: 'DISPOSED' });
});

it('as a command, finishes its streams after SIGTERM, takes no more, and exits', async () => {
  const { child, exit, url, post } = await serveCommand(
    [folder, '--name', 'm', '--threads', '1', '--no-draft'],
    { LOWBIT_API_KEY: 'k' },
  );
  expect([url, (await post(CHAT, ASKED)).status]).toEqual([
    expect.stringMatching(/^http:\/\/127\.0\.0\.1:\d+$/),
    401,
  ]);
  const idle = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
  const response = await post(CHAT, { ...LONG, stream: true }, { authorization: 'Bearer k' });
  child.kill('SIGTERM');
  await until(() => fetch(`${url}/health`).then(({ ok }) => !ok, Boolean));
  expect(await response.text()).toMatch(/"finish_reason":"length".*data: \[DONE\]\n\n$/s);
  expect(await exit).toEqual([0, null]);
  idle.destroy();
});

it('as a command, says why it cannot start', async () => {
  const { url } = await start();
  for (const [args, message] of [
    [['--port', new URL(url).port], /Cannot listen.*EADDRINUSE/],
    [['--api-key', ''], /API key/],
    [[folder], /names/],
  ] as const) {
    const { status, stderr } = spawnSync(process.execPath, [MAIN, 'serve', folder, ...args], {
      encoding: 'utf8',
    });
    expect([status, stderr]).toEqual([1, expect.stringMatching(message)]);
  }
});

it('is loaded only by those who serve', () => {
  const loadsFastify = (entry: string) => {
    const code = `require('${entry}'); console.log(Object.keys(require.cache).some((path) => /node_modules.(fastify|prom-client)/.test(path)))`;
    return spawnSync(process.execPath, ['-e', code], {
      cwd: join(import.meta.dirname, '../..'),
      encoding: 'utf8',
    }).stdout.trim();
  };
  expect(['lowbit', 'lowbit/serve'].map(loadsFastify)).toEqual(['false', 'true']);
});
