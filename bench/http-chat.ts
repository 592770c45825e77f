// A server in a process of its own on loopback, and one streamed turn of a chat with it.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import OpenAI from 'openai';
import { freePort } from '../scripts/free-port.js';

export const LOWBIT_SERVE = [
  process.execPath,
  fileURLToPath(new URL('../dist/cli/main.js', import.meta.url)),
  'serve',
  '--name',
  'bench',
];

export interface Served {
  url: string;
  client: OpenAI;
  child: ChildProcess;
}

export async function withServer<Result>(
  [program, ...args]: readonly string[],
  use: (server: Served) => Promise<Result>,
): Promise<Result> {
  const port = await freePort();
  // lowbit asks the system for huge pages, so the peer's allocator is told to as well.
  const env = {
    ...process.env,
    ...(program !== process.execPath && { GLIBC_TUNABLES: 'glibc.malloc.hugetlb=1' }),
  };
  const child = spawn(program!, [...args, '--host', '127.0.0.1', '--port', String(port)], {
    env,
    stdio: 'ignore',
  });
  const exit = once(child, 'exit');
  const url = `http://127.0.0.1:${port}`;
  try {
    while (
      !(await fetch(`${url}/health`).then(
        ({ ok }) => ok,
        () => false,
      ))
    ) {
      if (await Promise.race([exit, sleep(100)]))
        throw new Error(`${child.spawnargs.join(' ')} did not start.`);
    }
    return await use({
      url,
      child,
      client: new OpenAI({ baseURL: `${url}/v1`, apiKey: 'none', maxRetries: 0, timeout: 3_600_000 }),
    });
  } finally {
    child.kill();
    await exit;
  }
}

export interface Turn {
  text: string;
  tokens: number;
  /** In seconds: to the first text, and then between the events that have some. */
  first: number;
  gaps: number[];
}

export async function takeTurn(
  client: OpenAI,
  body: Omit<OpenAI.ChatCompletionCreateParamsStreaming, 'model' | 'stream'>,
  signal?: AbortSignal,
): Promise<Turn> {
  const times = [performance.now()];
  let [text, tokens] = ['', 0];
  const chunks = await client.chat.completions.create(
    { ...body, model: 'bench', stream: true, stream_options: { include_usage: true } },
    { signal },
  );
  for await (const { choices, usage } of chunks) {
    const content = choices[0]?.delta.content;
    if (content) times.push(performance.now());
    text += content ?? '';
    tokens = usage?.completion_tokens ?? tokens;
  }
  const [first = NaN, ...gaps] = times.slice(1).map((time, at) => (time - times[at]!) / 1000);
  return { text, tokens, first, gaps };
}
