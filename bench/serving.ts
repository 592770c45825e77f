// What a server that embeds lowbit cares about: memory, and the delay of the event loop.
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { inspect, loadModel, type Model } from '../dist/index.js';
import { lowbitModel } from './setup.js';
import { EVERY_TOKEN } from './workload.js';

const CLIENTS = 32;
const REQUESTS = 2000;
const WORDS =
  'the river rose through the night and by morning it stood over the lowest step of the mill'.split(' ');

function residentBytes(): number {
  globalThis.gc!();
  return process.memoryUsage.rss();
}

async function weightMemory(threads: number): Promise<string[]> {
  const folder = await lowbitModel('llama');
  const before = residentBytes();
  const model = await loadModel(folder, { threads, ...EVERY_TOKEN });
  await model.generate([1], { maxTokens: 1 }).next();
  const [grown, { bytes }] = [residentBytes() - before, await inspect(folder)];
  await model.dispose();
  return [
    'Llama-shaped model: process growth on loading',
    `${megabytes(grown)}, ${(grown / bytes).toFixed(3)} of the file`,
  ];
}

/** Prompts and answers vary in length, and every seventh request is cancelled early. */
async function request(model: Model, index: number): Promise<void> {
  const prompt = WORDS.slice(0, 2 + (index % 16)).join(' ');
  for await (const _ of model.generate(prompt, {
    maxTokens: 8 + (index % 25),
    temperature: 0.8,
    topP: 0.95,
    seed: index,
  })) {
    if (index % 7 === 0) break;
  }
}

export async function measureServing(threads: number): Promise<string> {
  const rows = [await weightMemory(threads)];
  const model = await loadModel(await lowbitModel('gpt2'), { threads, ...EVERY_TOKEN });
  const delay = monitorEventLoopDelay({ resolution: 1 });
  const memory: number[] = [];
  for (let next = 0, end = 250; end <= REQUESTS; end += 250) {
    const client = async (): Promise<void> => {
      while (next < end) await request(model, next++);
    };
    delay.enable();
    await Promise.all(Array.from({ length: CLIENTS }, client));
    delay.disable();
    memory.push(residentBytes());
  }
  await model.dispose();
  const milliseconds = (nanoseconds: number): string => `${(nanoseconds / 1e6).toFixed(1)} ms`;
  rows.push([
    `GPT-2, ${CLIENTS} concurrent requests: event loop delay`,
    `99th percentile ${milliseconds(delay.percentile(99))}`,
  ]);
  rows.push([
    `process MB after each 250 of ${REQUESTS} requests`,
    memory.map((bytes) => (bytes / 1e6).toFixed(0)).join(' '),
  ]);
  return `Serving\n${table(rows, 2)}`;
}
