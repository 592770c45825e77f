// `lowbit serve` against llama-server, over HTTP, with clients that each hold a chat of five turns on one system prompt.
// Usage: npm run bench:chats -- MODEL GGUF_FILE... [--clients 1,8,32] [--threads N] [--tokens N] [--rounds N]
// LLAMA_BIN is the folder of llama-server, which runs the file and the settings that it is fastest with.
import { basename } from 'node:path';
import { parseArgs } from 'node:util';
import type OpenAI from 'openai';
import { table } from '../dist/cli/reports.js';
import { median, sumOf } from '../dist/common/numbers.js';
import { PROSE, questionsAbout, TOPICS } from './chat-texts.js';
import { choices, interleave, quantile, showSetting, tune } from './comparison.js';
import { LOWBIT_SERVE, takeTurn, type Turn, withServer } from './http-chat.js';
import { llamaProgram } from './llama-tools.js';
import type { Setting } from './workload.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    clients: { type: 'string', default: '1,8,32' },
    threads: { type: 'string', default: '2' },
    tokens: { type: 'string', default: '48' },
    rounds: { type: 'string', default: '1' },
  },
});
const [source, ...files] = positionals;
if (source === undefined || files.length === 0) {
  console.error('Expected a model for lowbit, then at least one GGUF file for llama-server.');
  process.exit(1);
}

const SYSTEM = `You are a patient teacher. Answer in plain words. Here is a sample of the style that your pupils like:\n\n${PROSE.slice(0, 1200)}`;
/** The same on both sides. llama-server would otherwise apply filters of its own. */
const SAMPLING = { temperature: 0.7, top_p: 0.9, top_k: 40, min_p: 0 };
const SLOT_TOKENS = 1024;

/** Tokens a second, then the median and the 99th percentile of the time to the first token and of that between tokens. */
async function measure(command: readonly string[], clients: number, turns = 5): Promise<number[]> {
  return withServer(command, async ({ client }) => {
    await takeTurn(client, { messages: [{ role: 'user', content: 'Hello.' }], max_tokens: 4 });
    const chat = async (index: number): Promise<Turn[]> => {
      const messages: OpenAI.ChatCompletionMessageParam[] = [{ role: 'system', content: SYSTEM }];
      const taken: Turn[] = [];
      for (const content of questionsAbout(TOPICS[index % TOPICS.length]!).slice(0, turns)) {
        messages.push({ role: 'user', content });
        taken.push(
          await takeTurn(client, { messages, max_tokens: Number(values.tokens), seed: index, ...SAMPLING }),
        );
        messages.push({ role: 'assistant', content: taken.at(-1)!.text });
      }
      return taken;
    };
    const start = performance.now();
    const all = (await Promise.all(Array.from({ length: clients }, (_, index) => chat(index)))).flat();
    const rate = (1000 * sumOf(all, ({ tokens }) => tokens)) / (performance.now() - start);
    const waits = [all.map(({ first }) => first), all.flatMap(({ gaps }) => gaps)];
    return [rate, ...waits.flatMap((own) => [0.5, 0.99].map((part) => 1000 * quantile(own, part)))];
  });
}

function llamaServer({ file, flashAttention, unified, drafts }: Setting, clients: number): string[] {
  const slots = ['-np', String(clients), '-c', String(clients * SLOT_TOKENS), unified ? '-kvu' : '-no-kvu'];
  const rest = [
    '-fa',
    flashAttention ? 'on' : 'off',
    '--spec-type',
    String(drafts),
    '--load-mode',
    'none',
    '-t',
    values.threads,
  ];
  return [llamaProgram('server'), '-m', String(file), ...slots, ...rest];
}

const best = await tune(
  `llama-server ${files.map((file) => basename(file)).join()} ${values.threads}`,
  { file: files[0]!, flashAttention: true, unified: false, drafts: 'none' },
  [
    choices('file', ...files),
    choices('flashAttention', true, false),
    choices('unified', false, true),
    choices('drafts', 'none', 'ngram-simple'),
  ].filter(({ length }) => length > 1),
  async (setting) => (await measure(llamaServer(setting, 4), 4, 2))[0]!,
  1,
);
const rows = [
  ['clients', '', 'tokens a second', 'first token, ms: median', '99%', 'between tokens: median', '99%'],
];
for (const clients of values.clients.split(',').map(Number)) {
  const commands = [[...LOWBIT_SERVE, source, '--threads', values.threads], llamaServer(best, clients)];
  const samples = await interleave(
    Number(values.rounds),
    commands.map((command) => () => measure(command, clients)),
  );
  const [own, peer] = samples.map((runs) => runs[0]!.map((_, at) => median(runs.map((run) => run[at]!)))) as [
    number[],
    number[],
  ];
  const shown = (figures: number[]): string[] =>
    figures.map((figure, at) => figure.toFixed(at === 0 ? 1 : 0));
  rows.push(
    [String(clients), 'lowbit', ...shown(own)],
    ['', 'llama-server', ...shown(peer)],
    ['', 'ratio', ...own.map((figure, at) => (figure / peer[at]!).toFixed(2))],
  );
  console.error(rows.slice(-3).join('\n'));
}
console.log(`${table(rows)}\nllama-server: ${showSetting(best)}`);
