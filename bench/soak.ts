// A long run of `lowbit serve` on loopback, with clients that leave, bad requests and a cache that is too small. It needs Linux.
// Usage: npm run bench:soak -- MODEL [--minutes N] [--clients N] [--threads N] [--cache-bytes N] [--pause SECONDS]
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import OpenAI from 'openai';
import { megabytes } from '../dist/common/display.js';
import { median } from '../dist/common/numbers.js';
import { Random } from '../dist/common/random.js';
import { PROSE, questionsAbout, TOPICS } from './chat-texts.js';
import { LOWBIT_SERVE, type Served, takeTurn, withServer } from './http-chat.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    minutes: { type: 'string', default: '60' },
    clients: { type: 'string', default: '12' },
    threads: { type: 'string', default: '2' },
    'cache-bytes': { type: 'string', default: '48000000' },
    pause: { type: 'string', default: '0' },
  },
});
const [source] = positionals;
if (source === undefined) {
  console.error('Expected a chat model.');
  process.exit(1);
}
const PERIODS = 6;
/** A request that takes longer counts as lost. */
const PATIENCE_MS = 300_000;

const counts = { answered: 0, repeated: 0, constrained: 0, left: 0, refused: 0, overloaded: 0, lost: 0 };
/** The first reply to each greedy question, which every later one must equal. */
const replies = new Map<string, string>();

async function act({ client, url }: Served, random: Random): Promise<keyof typeof counts> {
  const [kind, topic] = [random.below(10), random.below(TOPICS.length)];
  const messages: OpenAI.ChatCompletionMessageParam[] = [
    { role: 'system', content: PROSE.slice(100 * (topic % 8), 100 * (topic % 8) + 300) },
    { role: 'user', content: questionsAbout(TOPICS[topic]!)[0]! },
  ];
  const signal = AbortSignal.timeout(PATIENCE_MS);
  if (kind === 0) {
    const bodies = [
      '{"messages": [',
      { messages, temperature: 9 },
      { messages, regex: '(' },
      { messages: [{ role: 'user', content: PROSE.repeat(40) }] },
    ];
    const body = JSON.stringify(bodies[random.below(bodies.length)]).slice(
      0,
      random.below(4) ? undefined : -1,
    );
    const response = await fetch(`${url}/v1/chat/completions`, {
      method: 'POST',
      body,
      headers: { 'content-type': 'application/json' },
      signal,
    });
    return 'error' in ((await response.json()) as object) && response.status === 400 ? 'refused' : 'lost';
  }
  if (kind < 3) {
    const leaving = AbortSignal.timeout(Math.round(2000 ** random.uniform()));
    await takeTurn(client, { messages, max_tokens: 400, n: 2 }, leaving).catch((error: unknown) => {
      if (!leaving.aborted) throw error;
    });
    return 'left';
  }
  if (kind < 5) {
    const least = random.below(1e6);
    const schema = {
      properties: { count: { type: 'integer', minimum: least, maximum: 1e6 } },
      required: ['count'],
    };
    const { text } = await takeTurn(
      client,
      { messages, response_format: { type: 'json_schema', json_schema: { name: 'a', schema } } },
      signal,
    );
    return (JSON.parse(text) as { count: number }).count >= least ? 'constrained' : 'lost';
  }
  const { text, tokens } = await takeTurn(
    client,
    { messages, max_tokens: 32, temperature: 0, prompt_cache_key: String(random.below(2)) },
    signal,
  );
  const earlier = replies.get(String(topic));
  replies.set(String(topic), earlier ?? text);
  return tokens === 0 || (earlier ?? text) !== text
    ? 'lost'
    : earlier === undefined
      ? 'answered'
      : 'repeated';
}

const limits = [
  '--max-batch',
  '6',
  '--max-queue',
  '6',
  '--max-cache-bytes',
  values['cache-bytes'],
  '--threads',
  values.threads,
];
await withServer([...LOWBIT_SERVE, source, ...limits], async (server) => {
  const [start, length] = [performance.now(), 60_000 * Number(values.minutes)];
  const progress = (): number => (performance.now() - start) / length;
  const clients = Array.from({ length: Number(values.clients) }, async (_, index) => {
    for (
      const random = new Random(index);
      progress() < 1;
      await sleep(2000 * Number(values.pause) * random.uniform())
    ) {
      const outcome = await act(server, random).catch(async (error: unknown) => {
        if (error instanceof OpenAI.RateLimitError) return sleep(1000, 'overloaded' as const);
        console.error(error);
        return 'lost' as const;
      });
      counts[outcome]++;
    }
  });
  const memory = Array.from({ length: PERIODS }, (): number[] => []);
  for (; progress() < 1; await sleep(1000)) {
    const status = readFileSync(`/proc/${server.child.pid}/status`, 'utf8');
    memory[Math.floor(PERIODS * progress())]?.push(1024 * parseInt(status.split('VmRSS:')[1]!));
  }
  await Promise.all(clients);
  await sleep(1000);
  const metrics = await (await fetch(`${server.url}/metrics`)).text();
  const held = [
    ...metrics.matchAll(/^lowbit_(?:running_requests|waiting_requests|cache_bytes)\S+ (\d+)/gm),
  ].map(([, value]) => Number(value));
  console.log(
    `Requests: ${Object.entries(counts)
      .map(([name, count]) => `${count} ${name}`)
      .join(', ')}.`,
  );
  console.log(
    `Median resident memory in each sixth of the run: ${memory.map((own) => megabytes(median(own))).join(', ')}.`,
  );
  console.log(`Running, waiting and cache bytes at the end: ${held.join(', ')}.`);
  process.exitCode = Number(counts.lost > 0 || held.some(Boolean));
});
