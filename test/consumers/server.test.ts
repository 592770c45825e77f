// The server under OpenAI's Python client, against OpenAI's specification, and behind nginx.
import { execFile, spawn, spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import Ajv from 'ajv/dist/2020.js';
import OpenAI from 'openai';
import { expect, it, onTestFinished } from 'vitest';
import { freePort } from '../../scripts/free-port.js';
import { pythonEnv } from '../../scripts/python-env.js';
import { chatFields } from '../../ts/serve/chat-fields.js';
import { completionFields } from '../../ts/serve/completions.js';
import { embeddingFields } from '../../ts/serve/retrieval.js';
import { collect, load } from '../support/models.js';
import { writeLayout } from '../support/saved-layouts.js';
import { chatModel, TURNS } from '../support/scripted.js';
import { serve, serveCommand, until } from '../support/servers.js';
import { tempFolder } from '../support/temp.js';

const folder = chatModel(TURNS);
const messages = [{ role: 'user', content: 'a' }];

async function start(options = {}) {
  const models = { chat: await load(folder), embedder: await load(writeLayout(tempFolder(), 'roberta')) };
  return { ...models, ...(await serve(models, options)) };
}

it("answers OpenAI's Python client", async () => {
  const python = join(pythonEnv('openai', 'openai==3.76.1'), 'python');
  const { chat, embedder, url } = await start({ apiKey: 'key' });
  const { stdout } = await promisify(execFile)(python, [join(import.meta.dirname, 'openai_client.py'), url]);
  const { text } = await collect(chat.generate(messages, { maxTokens: 9 }));
  expect(JSON.parse(stdout)).toEqual({
    texts: [text, text],
    parsed: 'Shirt',
    called: 'Shirt',
    after: 1,
    completion: (await collect(chat.generate('a', { maxTokens: 16 }))).text,
    embedding: [...(await embedder.embed(['a']))[0]],
    models: ['chat', 'embedder'],
    refusal: 'store',
  });
});

it("knows each field of OpenAI's specification, and answers in its shapes", async ({ skip }) => {
  skip(
    !process.env.OPENAI_SPEC,
    'OPENAI_SPEC does not name the openapi.json of github.com/openai/openai-openapi',
  );
  // It mixes the `nullable` of OpenAPI 3.0 into 3.1.
  const { components } = JSON.parse(readFileSync(process.env.OPENAI_SPEC!, 'utf8'), (_key, value) =>
    value?.nullable === true ? { anyOf: [{ type: 'null' }, { ...value, nullable: undefined }] } : value,
  );
  const fieldsOf = (schema): string[] =>
    schema.$ref
      ? fieldsOf(components.schemas[schema.$ref.split('/').at(-1)])
      : [...Object.keys(schema.properties ?? {}), ...(schema.allOf ?? []).flatMap(fieldsOf)];
  for (const [name, own] of Object.entries({
    ChatCompletion: chatFields,
    Completion: completionFields,
    Embedding: embeddingFields,
  }))
    expect(Object.keys(own.shape)).toEqual(
      expect.arrayContaining(fieldsOf(components.schemas[`Create${name}Request`])),
    );

  const ajv = new (Ajv as any)({ strict: false, validateSchema: false, validateFormats: false }).addSchema(
    { components },
    'spec',
  );
  const expectShape = (name: string, value: unknown) => {
    const validate = ajv.getSchema(`spec#/components/schemas/${name}`);
    expect(validate(value) ? [] : validate.errors, name).toEqual([]);
  };
  const { url, post } = await start();
  const tools = [{ type: 'function', function: { name: 'now' } }];
  for (const more of [
    { max_tokens: 5, n: 2, logprobs: true, top_logprobs: 2 },
    { tools, tool_choice: tools[0] },
  ]) {
    const body = { model: 'chat', messages, ...more };
    expectShape('CreateChatCompletionResponse', await (await post('/v1/chat/completions', body)).json());
    const events = await (
      await post('/v1/chat/completions', { ...body, stream: true, stream_options: { include_usage: true } })
    ).text();
    const chunks = events.split('\n\n').slice(0, -2);
    expect(chunks.length).toBeGreaterThan(2);
    for (const chunk of chunks)
      expectShape('CreateChatCompletionStreamResponse', JSON.parse(chunk.slice('data: '.length)));
  }
  expectShape(
    'CreateCompletionResponse',
    await (await post('/v1/completions', { model: 'chat', prompt: 'a', logprobs: 2 })).json(),
  );
  expectShape(
    'CreateEmbeddingResponse',
    await (await post('/v1/embeddings', { model: 'embedder', input: 'a' })).json(),
  );
  expectShape('ListModelsResponse', await (await fetch(`${url}/v1/models`)).json());
  expectShape('ErrorResponse', await (await post('/v1/embeddings', {})).json());
});

it("keeps each chat on one replica behind the manual's nginx, and moves it when that replica stops", async ({
  skip,
}) => {
  skip(spawnSync('nginx', ['-v']).status !== 0, 'nginx is not on the PATH');
  const replicas = await Promise.all(
    [1, 2].map(() => serveCommand([folder, '--name', 'chat', '--threads', '1'], { LOWBIT_API_KEY: 'key' })),
  );
  const front = `127.0.0.1:${await freePort()}`;
  const addresses = { 8080: front, 8081: new URL(replicas[0].url).host, 8082: new URL(replicas[1].url).host };
  const manual = /```nginx\n(.*?)```/s.exec(
    readFileSync(join(import.meta.dirname, '../../docs/server.md'), 'utf8'),
  )![1];
  const home = tempFolder();
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((kind) => `${kind}_temp_path ${home}/${kind};`)
    .join(' ');
  const sites = manual.replace(/127\.0\.0\.1:(808\d)/g, (_, port) => addresses[port]);
  writeFileSync(
    join(home, 'nginx.conf'),
    `daemon off; master_process off; pid ${home}/pid; events {} http { access_log off; ${temporary} ${sites} }`,
  );
  const nginx = spawn('nginx', ['-c', join(home, 'nginx.conf'), '-e', join(home, 'errors')], {
    stdio: 'inherit',
  });
  onTestFinished(() => void nginx.kill());
  await until(
    () =>
      nginx.exitCode !== null ||
      fetch(`http://${front}/health`).then(
        ({ ok }) => ok,
        () => false,
      ),
  );

  const client = new OpenAI({ baseURL: `http://${front}/v1`, apiKey: 'key', maxRetries: 0 });
  const turnOfEach = () =>
    Promise.all(
      Array.from({ length: 20 }, async (_, id) => {
        const body: any = {
          model: 'chat',
          messages: [{ role: 'user', content: `${id} `.repeat(20) }],
          max_tokens: 4,
          stream_options: { include_usage: true },
        };
        const { usage } = await client.chat.completions
          .stream(body, { headers: { 'x-conversation': `chat ${id}` } })
          .finalChatCompletion();
        return usage!.prompt_tokens_details!.cached_tokens! > 32;
      }),
    );
  expect([await turnOfEach(), await turnOfEach()]).toEqual([Array(20).fill(false), Array(20).fill(true)]);
  replicas[0].child.kill();
  await replicas[0].exit;
  expect(new Set(await turnOfEach())).toEqual(new Set([true, false]));
});
