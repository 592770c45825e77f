import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { join } from 'node:path';
import OpenAI from 'openai';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { cases } from './fixtures/chats.json';
import { collect, load, tinyModel, withChatTemplate } from './support/models.js';

const folder = withChatTemplate(tinyModel('llama', { eos_token_id: null }), cases[0].template);
const server = spawn(process.execPath, [
  '--import',
  'tsx',
  join(import.meta.dirname, '../examples/server.ts'),
  folder,
  '0',
]);
let client: OpenAI;

beforeAll(async () => {
  const [address] = await once(server.stdout, 'data');
  client = new OpenAI({ baseURL: String(address).trim(), apiKey: 'unused', maxRetries: 0 });
});
afterAll(() => void server.kill());

function ask(content: string) {
  return { model: folder, messages: [{ role: 'user' as const, content }], max_tokens: 30, temperature: 0 };
}

describe('the example server, through the openai client', () => {
  it('streams concurrent chats, each with the text that the library gives alone', async () => {
    const model = await load(folder);
    const requests = ['a', 'two words', 'naïve', 'four'].map(ask);
    const replies = await Promise.all(
      requests.map((request) =>
        client.chat.completions
          .stream({ ...request, stream_options: { include_usage: true } })
          .finalChatCompletion(),
      ),
    );
    for (const [index, { choices, usage }] of replies.entries()) {
      const { text } = await collect(model.generate(requests[index].messages, { maxTokens: 30 }));
      expect(choices).toMatchObject([
        { message: { role: 'assistant', content: text }, finish_reason: 'length' },
      ]);
      expect(usage).toMatchObject({ completion_tokens: 30 });
    }
  });

  it('answers whole chats and plain completions, and lists its model', async () => {
    const model = await load(folder);
    const parts = await client.chat.completions.create({
      ...ask(''),
      messages: [{ role: 'user', content: [{ type: 'text', text: 'hi' }] }],
    });
    expect(parts.choices[0].message.content).toBe(
      (await collect(model.generate(ask('hi').messages, { maxTokens: 30 }))).text,
    );
    const plain = await client.completions.create({ model: folder, prompt: 'abc', seed: 4, top_p: 0.9 });
    expect(plain.choices[0].text).toBe(
      (await collect(model.generate('abc', { maxTokens: 16, temperature: 1, seed: 4, topP: 0.9 }))).text,
    );
    expect(plain.usage).toEqual({ prompt_tokens: 3, completion_tokens: 16, total_tokens: 19 });
    expect((await client.models.list()).data).toMatchObject([{ id: folder }]);
  });

  it('refuses bad requests with their cause, and outlives a client that leaves', async () => {
    const refused = (changes) => client.chat.completions.create({ ...ask('a'), stream: true, ...changes });
    await expect(refused(ask('x'.repeat(300)))).rejects.toMatchObject({
      status: 400,
      code: 'LIMIT_EXCEEDED',
    });
    await expect(refused({ temperature: -1 })).rejects.toThrow(/400.*temperature/);
    await expect(refused({ messages: 'a' })).rejects.toMatchObject({ status: 400 });
    const post = (body, type = 'application/json') =>
      fetch(`${client.baseURL}/completions`, { method: 'POST', body, headers: { 'content-type': type } });
    expect([
      (await post('{')).status,
      (await post('{}', 'text/plain')).status,
      (await post(' '.repeat(2 ** 20 + 1))).status,
    ]).toEqual([400, 415, 413]);
    const [foreign] = await once(
      get(`${client.baseURL}/models`, { headers: { host: 'other.example' } }),
      'response',
    );
    expect(foreign.statusCode).toBe(403);

    for await (const _ of await client.chat.completions.create({
      ...ask('a'),
      max_tokens: 200,
      stream: true,
    }))
      break;
    expect((await client.chat.completions.create(ask('a'))).usage!.completion_tokens).toBe(30);
  });
});
