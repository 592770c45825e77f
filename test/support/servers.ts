import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import OpenAI from 'openai';
import { onTestFinished } from 'vitest';
import { startServer } from '../../ts/serve/server.js';

export const MAIN = join(import.meta.dirname, '../../dist/cli/main.js');

function clientsOf(url: string, apiKey = 'unused') {
  const post = (path: string, body: unknown, headers = {}, signal?: AbortSignal) =>
    fetch(url + path, {
      method: 'POST',
      body: typeof body === 'string' ? body : JSON.stringify(body),
      headers: { 'content-type': 'application/json', ...headers },
      signal,
    });
  return { url, post, client: new OpenAI({ baseURL: `${url}/v1`, apiKey, maxRetries: 0 }) };
}

/** In this process, until the test ends. */
export async function serve(models, options: any = {}) {
  const { url, drain } = await startServer({ models, host: '127.0.0.1', port: 0, ...options });
  onTestFinished(() => drain(0));
  return clientsOf(url, options.apiKey);
}

/** `lowbit serve`, until the test ends. */
export async function serveCommand(args: string[], env = {}) {
  const child = spawn(process.execPath, [MAIN, 'serve', ...args, '--port', '0', '--json'], {
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const exit = once(child, 'exit');
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exit]);
  return { child, exit, ...clientsOf(JSON.parse(line).url) };
}

export async function until(condition: () => unknown) {
  while (!(await condition())) await sleep(5);
}
