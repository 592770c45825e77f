import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { collect, load, newOutput, tinyModel } from '../support/models.js';
import { chatModel, TURNS } from '../support/scripted.js';
import { MAIN } from '../support/servers.js';

const folder = chatModel(TURNS);

function lowbit(input: string | Buffer, ...args: string[]) {
  return spawnSync(process.execPath, [MAIN, ...args, '--threads', '1'], { input, encoding: 'utf8' });
}

it('generate reads its prompt from standard input, however that was saved', async () => {
  const { tokens } = await collect((await load(folder)).generate('naïve\nfox', { maxTokens: 8 }));
  for (const input of ['naïve\nfox\n', Buffer.from('\ufeffnaïve\nfox\r\n', 'utf16le')])
    expect(
      JSON.parse(lowbit(input, 'generate', folder, '--max-tokens', '8', '--json').stdout).tokens,
    ).toEqual(tokens);
  expect(lowbit('', 'generate', folder)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('--prompt'),
  });
});

it('generate keeps to a schema in a file', () => {
  const file = newOutput();
  writeFileSync(file, '\ufeff{ "enum": ["left", "right"] }');
  expect(lowbit('a', 'generate', folder, '--schema', file).stdout).toMatch(/^"(left|right)"\n$/);
});

it('chat answers each line in the light of the last, and shows its speed', async () => {
  const model = await load(folder);
  const messages = [{ role: 'system', content: 'Be brief, and be kind to the user.' }];
  for (const content of ['one', 'two']) {
    messages.push({ role: 'user', content });
    messages.push({
      role: 'assistant',
      content: (await collect(model.generate(messages, { maxTokens: 6 }))).text,
    });
  }
  const args = ['chat', folder, '--system', messages[0].content, '--max-tokens', '6', '--temperature', '0'];
  const { stdout, stderr } = lowbit('one\n\ntwo', ...args);
  expect(stdout).toBe(`${messages[2].content}\n${messages[4].content}\n`);
  expect(stderr).toMatch(/6 tokens, [\d.]+ tokens\/s.* 0 of .*\n.* 53 of \d+ prompt tokens cached/);
  expect(JSON.parse(lowbit('other\n/clear\none\ntwo\n/exit\nthree\n', ...args, '--json').stdout)).toEqual({
    messages,
  });
});

it('chat leaves out its oldest turns when the context is full, and needs a template', () => {
  const { status, stderr } = lowbit(`${'a'.repeat(900)}\n`.repeat(3), 'chat', folder, '--max-tokens', '2');
  expect([status, stderr]).toEqual([0, expect.stringContaining('the 4 oldest messages')]);
  expect(lowbit('a\n', 'chat', tinyModel('llama')).stderr).toContain('no chat template');
});
