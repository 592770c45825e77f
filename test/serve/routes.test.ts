// Through OpenAI's client and Vercel's, against what the library gives.
import { createOpenAICompatible } from '@ai-sdk/openai-compatible';
import { embedMany, generateObject, generateText, stepCountIs, streamText, tool } from 'ai';
import { fastify } from 'fastify';
import { zodResponseFormat } from 'openai/helpers/zod';
import { describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { routes } from '../../ts/serve/index.js';
import { collect, load, piecesOf } from '../support/models.js';
import { writeLayout } from '../support/saved-layouts.js';
import { chatModel, dictate, TURNS } from '../support/scripted.js';
import { serve } from '../support/servers.js';
import { tempFolder } from '../support/temp.js';
import { TINY_END_TOKEN } from '../support/tiny-models.js';

const folder = chatModel(
  `{# <tool_call>{"name" #}${TURNS}{{ '<think></think>' if enable_thinking is false }}`,
);
const ENDLESS = { [TINY_END_TOKEN]: -100 };
const ask = (content: string) => ({
  model: 'a/b',
  messages: [{ role: 'user' as const, content }],
  max_tokens: 30,
  temperature: 0,
  logit_bias: ENDLESS,
});
const tools: any = [
  {
    type: 'function',
    function: {
      name: 'add',
      parameters: { type: 'object', properties: { a: { enum: [1, 2] } }, required: ['a'] },
    },
  },
];
const CALL = '<tool_call>\n{"name": "add", "arguments": {"a": 2}}\n</tool_call>';

async function start(options = {}) {
  const model = await load(folder, { threads: 1, ...options });
  return { model, ...(await serve({ 'a/b': model })) };
}

async function retrieval() {
  const [embedder, reranker] = await Promise.all(
    ['roberta', 'bert-cross-encoder'].map((name) => load(writeLayout(tempFolder(), name), { threads: 1 })),
  );
  return { embedder, reranker, ...(await serve({ embedder, reranker })) };
}

describe('chats', () => {
  it('come streamed or whole, each with the text that the library gives alone', async () => {
    const { model, client } = await start();
    const requests = ['a', 'two words', 'naïve', 'four'].map(ask);
    const streamed = await Promise.all(
      requests.map((request) =>
        client.chat.completions
          .stream({ ...request, stream_options: { include_usage: true } })
          .finalChatCompletion(),
      ),
    );
    for (const [index, request] of requests.entries()) {
      const { text } = await collect(model.generate(request.messages, { maxTokens: 30, logitBias: ENDLESS }));
      const parts: any = [{ role: 'user', content: [{ type: 'text', text: request.messages[0].content }] }];
      for (const reply of [
        streamed[index],
        await client.chat.completions.create({ ...request, messages: parts }),
      ])
        expect(reply).toMatchObject({
          choices: [{ message: { role: 'assistant', content: text }, finish_reason: 'length' }],
          usage: { completion_tokens: 30, prompt_tokens: (await model.encodeChat(request.messages)).length },
        });
    }
  });

  it('have several choices with log-probabilities, and count cached tokens by key', async () => {
    const { model, client } = await start();
    const request = {
      ...ask('x'.repeat(70)),
      n: 2,
      temperature: 1,
      seed: 5,
      logprobs: true,
      top_logprobs: 2,
      max_tokens: 3,
    };
    const pieces = await piecesOf(
      model.generate(request.messages, {
        n: 2,
        temperature: 1,
        seed: 5,
        logprobs: 2,
        maxTokens: 3,
        logitBias: ENDLESS,
      }),
    );
    const described = ({ token, logprob }) => ({ logprob, bytes: [...model.tokenBytes(token)] });
    const choices = [0, 1].map((index) => ({
      index,
      logprobs: {
        content: pieces
          .filter((piece) => piece.index === index)
          .map((piece) => ({ ...described(piece), top_logprobs: piece.topLogprobs.map(described) })),
      },
    }));
    const usage = (cached_tokens: number) => ({
      prompt_tokens: 77,
      completion_tokens: 6,
      total_tokens: 83,
      prompt_tokens_details: { cached_tokens },
    });
    expect(await client.chat.completions.create(request)).toMatchObject({ choices, usage: usage(0) });
    expect(
      await client.chat.completions
        .stream({ ...request, stream_options: { include_usage: true } })
        .finalChatCompletion(),
    ).toMatchObject({ choices, usage: usage(76) });
    expect(
      (await client.chat.completions.create({ ...request, prompt_cache_key: 'other', seed: -1 })).usage,
    ).toEqual(usage(0));
  });

  it('keep to a response format', async () => {
    const { client } = await start();
    const shape = z.object({ ok: z.boolean(), size: z.enum(['S', 'M']) });
    const { choices } = await client.chat.completions.parse({
      ...ask('a'),
      max_tokens: 400,
      reasoning_effort: 'none',
      response_format: zodResponseFormat(shape, 'answer', { description: 'A shirt' }),
    });
    expect(shape.parse(choices[0].message.parsed)).toEqual(JSON.parse(choices[0].message.content!));
    const object = await client.chat.completions.create({
      ...ask('a'),
      logit_bias: { 123: 100, 125: 100 },
      response_format: { type: 'json_object' },
    });
    expect(object.choices[0]).toMatchObject({ message: { content: '{}' }, finish_reason: 'stop' });
  });

  it.each([false, true])('keep reasoning, text and calls apart (streamed: %s)', async (streamed) => {
    const { model, client } = await start({ draft: false });
    dictate(await model.encode(`<think>Hm.</think>\n\nWait.\n${CALL}\n${CALL}`));
    const request = { ...ask('a'), max_tokens: 400, tools };
    const stream = streamed && client.chat.completions.stream(request);
    let reasoning = '';
    if (stream)
      for await (const { choices } of stream) reasoning += (choices[0].delta as any).reasoning_content ?? '';
    const [choice]: any[] = (
      await (stream ? stream.finalChatCompletion() : client.chat.completions.create(request))
    ).choices;
    const call = { type: 'function', function: { name: 'add', arguments: '{"a":2}' } };
    expect(choice).toMatchObject({
      message: { content: 'Wait.', tool_calls: [call, call] },
      finish_reason: 'tool_calls',
    });
    expect(streamed ? reasoning : choice.message.reasoning_content).toBe('Hm.');
  });

  it('pass the effort of reasoning to a template that reads it, and narrow the tools', async () => {
    const { client } = await start();
    const promptTokens = async (more) =>
      (await client.chat.completions.create({ ...ask('a'), ...more })).usage!.prompt_tokens;
    expect([
      await promptTokens({}),
      await promptTokens({ reasoning_effort: 'none' }),
      await promptTokens({ chat_template_kwargs: { enable_thinking: false } }),
    ]).toEqual([8, 23, 23]);
    const { choices } = await client.chat.completions.create({
      ...ask('a'),
      max_tokens: 400,
      reasoning_effort: 'none',
      tools: [{ type: 'function', function: { name: 'other' } }, ...tools],
      parallel_tool_calls: false,
      tool_choice: {
        type: 'allowed_tools',
        allowed_tools: { mode: 'required', tools: [{ type: 'function', function: { name: 'add' } }] },
      },
    });
    expect(choices[0].message).toMatchObject({ content: null, tool_calls: [{ function: { name: 'add' } }] });
  });
});

it('completes texts and token ids, several at once', async () => {
  const { model, client } = await start();
  const textOf = async (prompt) =>
    (
      await collect(
        model.generate(prompt, { maxTokens: 16, temperature: 1, seed: 4, topP: 0.9, logitBias: ENDLESS }),
      )
    ).text;
  const request = { model: 'a/b', seed: 4, top_p: 0.9, logit_bias: ENDLESS };
  const whole = await client.completions.create({ ...request, prompt: ['abc', 'de'], n: 2, echo: true });
  expect(whole.choices.map(({ index }) => index)).toEqual([0, 1, 2, 3]);
  expect([whole.choices[0].text, whole.choices[2].text]).toEqual([
    `abc${await textOf('abc')}`,
    `de${await textOf('de')}`,
  ]);
  expect(whole.usage).toMatchObject({ prompt_tokens: 5, completion_tokens: 64 });
  const texts = ['', ''];
  for await (const { choices } of await client.completions.create({
    ...request,
    prompt: [[97], [98, 99]],
    stream: true,
  }))
    texts[choices[0].index] += choices[0].text;
  expect(texts).toEqual([await textOf('a'), await textOf('bc')]);
  const scored = await client.completions.create({
    model: 'a/b',
    prompt: 'ab',
    max_tokens: 2,
    logprobs: 0,
    logit_bias: { 120: 100 },
  });
  const [first] = await piecesOf(
    model.generate('ab', { maxTokens: 1, logprobs: 0, logitBias: { 120: 100 } }),
  );
  expect(scored.choices[0].logprobs).toMatchObject({
    tokens: ['x', 'x'],
    text_offset: [2, 3],
    top_logprobs: [{ x: first.logprob }, {}],
  });
});

it('embeds, reranks and lists its models', async () => {
  const { embedder, reranker, client, post } = await retrieval();
  const input = ['one', 'three'];
  const vectors = (await embedder.embed(input)).map((vector) => [...vector]);
  for (const encoding_format of [undefined, 'float'] as const) {
    const { data, usage } = await client.embeddings.create({ model: 'embedder', input, encoding_format });
    expect([data.map(({ embedding }) => [...embedding]), usage.prompt_tokens]).toEqual([vectors, 12]);
  }
  const [{ embedding }] = (await client.embeddings.create({ model: 'embedder', input: 'one', dimensions: 5 }))
    .data;
  expect([embedding.length, Math.hypot(...embedding), embedding[0] / embedding[4]]).toEqual([
    5,
    ...[Math.hypot(...vectors[0]), vectors[0][0] / vectors[0][4]].map((value) => expect.closeTo(value, 3)),
  ]);

  const documents = ['a fox', 'owls', 'the lazy dog'];
  const ranked = (await reranker.rerank('fox', documents)).map((relevance_score, index) => ({
    index,
    relevance_score,
    document: { text: documents[index] },
  }));
  const answer: any = await (
    await post('/v1/rerank', {
      model: 'reranker',
      query: 'fox',
      documents: [{ text: 'a fox' }, ...documents.slice(1)],
      top_n: 2,
      return_documents: true,
    })
  ).json();
  expect(answer.results).toEqual(
    ranked.toSorted((a, b) => b.relevance_score - a.relevance_score).slice(0, 2),
  );

  expect((await client.models.list()).data.map(({ id }) => id)).toEqual(['embedder', 'reranker']);
  await expect(client.embeddings.create({ model: 'reranker', input })).rejects.toThrow(/400.*rerank\(\)/);
  await expect(client.embeddings.create({ model: 'embedder', input: [1, 2] })).rejects.toThrow(
    /400.*Token ids/,
  );
  await expect(client.embeddings.create({ input } as any)).rejects.toMatchObject({
    status: 400,
    param: 'model',
  });
});

it("serves Vercel's AI SDK", async () => {
  const { model, url } = await start({ draft: false });
  const chat = createOpenAICompatible({
    name: 'lowbit',
    baseURL: `${url}/v1`,
    supportsStructuredOutputs: true,
    includeUsage: true,
  })('a/b');
  const schema = z.object({ size: z.enum(['S', 'M']), count: z.int().min(1).max(9) });
  const { object } = await generateObject({
    model: chat,
    schema,
    prompt: 'a',
    seed: 1,
    providerOptions: { lowbit: { reasoningEffort: 'none' } },
  });
  expect(schema.parse(object)).toEqual(object);

  const script = [
    ...(await model.encode(CALL)),
    TINY_END_TOKEN,
    ...(await model.encode('<think>So.</think>It is 3.')),
  ];
  const request = {
    model: chat,
    prompt: 'a',
    stopWhen: stepCountIs(2),
    tools: { add: tool({ inputSchema: z.object({ a: z.number() }), execute: async ({ a }) => a + 1 }) },
  };
  const restore = dictate(script);
  const whole = await generateText(request);
  expect([whole.steps[0].toolResults[0].output, whole.reasoningText, whole.text]).toEqual([
    3,
    'So.',
    'It is 3.',
  ]);
  restore();
  dictate(script);
  const streamed = streamText(request);
  await streamed.consumeStream();
  expect([
    (await streamed.steps)[0].toolResults[0].output,
    await streamed.text,
    (await streamed.totalUsage).outputTokens,
  ]).toEqual([3, 'It is 3.', script.length + 1]);

  const other = await retrieval();
  const embedder = createOpenAICompatible({ name: 'lowbit', baseURL: `${other.url}/v1` }).textEmbeddingModel(
    'embedder',
  );
  expect((await embedMany({ model: embedder, values: ['a'] })).embeddings).toEqual([
    [...(await other.embedder.embed(['a']))[0]],
  ]);
});

it("mounts in another server, under its prefix and hooks, and leaves that server's routes alone", async () => {
  const app = fastify();
  onTestFinished(() => app.close());
  app.addHook('onRequest', async (_request, reply) => void reply.header('x-own', 'yes'));
  app.post('/note', async ({ body }) => body);
  await app.register(routes, {
    models: { 'a/b': await load(folder, { threads: 1 }) },
    prefix: '/ai',
    apiKey: 'k',
    tenantOf: ({ headers }) => String(headers.tenant),
  });
  const chat = (tenant: string, stream = false) =>
    app.inject({
      method: 'POST',
      url: '/ai/v1/chat/completions',
      headers: { authorization: 'Bearer k', tenant },
      body: { ...ask('x'.repeat(40)), stream },
    });
  const cached = [];
  for (const tenant of 'aba')
    cached.push((await chat(tenant)).json().usage.prompt_tokens_details.cached_tokens);
  expect(cached).toEqual([0, 0, 46]);
  expect(await chat('a', true)).toMatchObject({
    headers: { 'x-own': 'yes' },
    body: expect.stringMatching(/data: \[DONE\]\n\n$/),
  });
  expect(
    (
      await app.inject({
        method: 'POST',
        url: '/note',
        headers: { 'content-type': 'text/plain' },
        body: 'hi',
      })
    ).body,
  ).toBe('hi');
  await expect(fastify().register(routes, { models: {} })).rejects.toThrow('models');
});
