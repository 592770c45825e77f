// Tokenizing among other requests. Each test judges by the order of events, and never by a clock.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { expect, it, onTestFinished, vi } from 'vitest';
import { Tokenizer } from '../../ts/io/tokenizer.js';
import references from '../fixtures/tokenizers.json';
import { folderOf } from '../io/folders.js';
import { expectFailure } from '../support/failure.js';
import { collect, load, quantizeTiny, tinyModel, withChatTemplate } from '../support/models.js';
import { tempFolder } from '../support/temp.js';
import { TINY_ENCODERS, writeTinyEncoder } from '../support/tiny-encoders.js';

const LONG = 'the river 12 '.repeat(100_000);
const said = (content: string) => [{ role: 'user', content }];

function chatModel(context = 2 ** 22) {
  return withChatTemplate(
    tinyModel('llama', { max_position_embeddings: context }),
    '{{ messages[0].content }}',
  );
}

function spyOnOrders() {
  const spy = vi.spyOn(Worker.prototype, 'postMessage');
  onTestFinished(() => spy.mockRestore());
  return spy;
}

async function tokenizerOf(family: string) {
  const tokenizer = await Tokenizer.load(folderOf({ 'tokenizer.json': references[family].definition }));
  onTestFinished(() => tokenizer.dispose());
  return tokenizer;
}

it.each([
  ['gpt2', 'many words', LONG],
  ['llama2', 'many words', LONG],
  ['gpt2', 'one word', 'he'.repeat(300_000)],
])('with %s, short texts pass a long one of %s, which stops at a limit', async (family, _, text) => {
  const tokenizer = await tokenizerOf(family);
  const long = tokenizer.encode(text);
  const short = async () => {
    for (let round = 0; round < 3; round++) await tokenizer.encode('a');
    return 'short';
  };
  expect(await Promise.race([long, short()])).toBe('short');
  const length = (await tokenizer.encodePrompt(text, 1000)) as number;
  expect([length > 1000, length < 20_000]).toEqual([true, true]);
  await Promise.all([long.catch(() => {}), tokenizer.dispose()]);
});

it('a limit changes nothing for a text that fits it', async () => {
  const tokenizer = await tokenizerOf('gpt2');
  const text = '<tool></s>'.repeat(2000);
  expect(await tokenizer.encodePrompt(text, 4000)).toEqual(await tokenizer.encode(text));
});

it('every call that tokenizes honours its signal, and the worker drops the work', async () => {
  const model = await load(chatModel(), { maxBatch: 1 });
  const embedder = await load(writeTinyEncoder(tempFolder(), Object.values(TINY_ENCODERS)[0]));
  const orders = spyOnOrders();
  const calls = [
    (signal) => model.encode(LONG, { signal }),
    (signal) => model.encodeChat(said(LONG), { signal }),
    (signal) => model.generate(LONG, { signal }).next(),
    (signal) => model.generate(said(LONG), { signal }).next(),
    (signal) => embedder.embed([LONG], { signal }),
  ];
  for (const call of calls) {
    const reason = new Error('enough');
    await expect(call(AbortSignal.abort(reason))).rejects.toBe(reason);
    const controller = new AbortController();
    const pending = call(controller.signal);
    const [[{ id }], worker] = [orders.mock.lastCall, orders.mock.contexts.at(-1) as Worker];
    controller.abort(reason);
    await expect(pending).rejects.toBe(reason);
    if (call === calls.at(-1)) break;
    // Jobs share time equally, so one that still ran would be answered before a longer one.
    const answered = [];
    worker.on('message', (reply) => answered.push(reply.id));
    if (call === calls[0]) await model.encode(LONG + LONG);
    expect(answered).not.toContain(id);
  }
});

it('closing a stream, or disposing, ends a prompt that is being tokenized', async () => {
  const model = await load(chatModel(), { maxBatch: 1 });
  const orders = spyOnOrders();
  const stream = model.generate(LONG);
  const [first] = await Promise.all([stream.next(), stream.return()]);
  expect([first.done, orders.mock.lastCall[0].request]).toEqual([true, undefined]);
  await Promise.all([expectFailure(model.generate(said(LONG)).next(), 'DISPOSED'), model.dispose()]);
});

it('a prompt that cannot fit is refused before most of it is tokenized', async () => {
  const model = await load(chatModel(32_768), { maxBatch: 1 });
  for (const prompt of [LONG, said(LONG)]) {
    const { message } = await expectFailure(model.generate(prompt).next(), 'LIMIT_EXCEEDED', '32768');
    expect(Number(/at least (\d+) tokens/.exec(message)[1])).toBeLessThan(50_000);
  }
});

it('a loaded model does not need its folder, even to restart its worker', async () => {
  const source = chatModel(128);
  mkdirSync(join(source, 'additional_chat_templates'));
  writeFileSync(join(source, 'additional_chat_templates/tool_use.jinja'), 'T');
  const { output } = await quantizeTiny(source, { recipe: 'rtn' });
  const orders = spyOnOrders();
  const model = await load(output);
  rmSync(output, { recursive: true });
  expect(await model.encodeChat(said('a'))).toEqual([97]);
  const worker = orders.mock.contexts.at(-1) as Worker;
  worker.emit('error', new Error('out of memory'));
  await worker.terminate();
  expect(await model.encodeChat(said('a'), { tools: [] })).toEqual([84]);
});

it.each([
  ['chat_template.jinja', Buffer.from([0xff, 0x41]), 'INVALID_CHECKPOINT'],
  ['chat_template.jinja', 'a'.repeat(2 ** 20 + 1), 'LIMIT_EXCEEDED'],
  ['chat_template.json', '{', 'INVALID_CHECKPOINT'],
])('a broken %s fails chats alone (%#)', async (name, content, code) => {
  const folder = tinyModel('llama');
  writeFileSync(join(folder, name), content);
  const model = await load(folder);
  await expectFailure(model.encodeChat(said('a')), code, name);
  expect((await collect(model.generate('a', { maxTokens: 2, ignoreEos: true }))).tokens).toHaveLength(2);
});
