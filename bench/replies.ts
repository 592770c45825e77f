// What the prefix cache and drafts gain, and what a constraint costs. Each figure is a ratio to the same model without.
// Usage: npm run bench:replies -- MODEL [--parts prefix,drafts,constraints] [--draft MODEL] [--rounds N]
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { median, sumOf } from '../dist/common/numbers.js';
import {
  type ChatMessage,
  type GenerateOptions,
  loadModel,
  type Model,
  type Prompt,
  quantize,
} from '../dist/index.js';
import { PROSE, questionsAbout, TOPICS } from './chat-texts.js';
import { interleave } from './comparison.js';
import { writeLlama } from './generated-checkpoint.js';
import { grammarPeers, LARGE_VOCABULARY } from './large-vocabulary.js';
import { made } from './setup.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    parts: { type: 'string', default: 'prefix,drafts,constraints' },
    draft: { type: 'string', default: 'ngram' },
    rounds: { type: 'string', default: '3' },
  },
});
const [source] = positionals;
const rounds = Number(values.rounds);
if (source === undefined) {
  console.error('Expected a chat model.');
  process.exit(1);
}

interface Timing {
  /** In seconds, as is `rest`. */
  first: number;
  rest: number;
  tokens: number;
  text: string;
}

async function timed(model: Model, prompt: Prompt, options: GenerateOptions): Promise<Timing> {
  const [start, arrivals] = [performance.now(), [] as number[]];
  let text = '';
  for await (const piece of model.generate(prompt, options)) {
    arrivals.push(performance.now());
    text += piece.text;
  }
  return {
    first: (arrivals[0]! - start) / 1000,
    rest: (arrivals.at(-1)! - arrivals[0]!) / 1000,
    tokens: arrivals.length - 1,
    text,
  };
}

const rateOf = (timings: readonly Timing[]): number =>
  sumOf(timings, ({ tokens }) => tokens) / sumOf(timings, ({ rest }) => rest);
const user = (content: string): ChatMessage => ({ role: 'user', content });
const showRatios = (ratios: number[]): string =>
  `${median(ratios).toFixed(3)} (${Math.min(...ratios).toFixed(3)} to ${Math.max(...ratios).toFixed(3)})`;

async function prefix(): Promise<void> {
  const model = await loadModel(source!);
  const [first, second] = questionsAbout('this story') as [string, string];
  const history = [user(`${model.decode((await model.encode(PROSE)).slice(0, 1920))}\n\n${first}`)];
  const [cold, warm] = [[] as number[], [] as number[]];
  for (let round = 0; round < rounds; round++) {
    const cacheKey = String(round);
    const reply = await timed(model, history, { maxTokens: 32, cacheKey });
    cold.push(reply.first);
    warm.push(
      (
        await timed(model, [...history, { role: 'assistant', content: reply.text }, user(second)], {
          maxTokens: 1,
          cacheKey,
        })
      ).first,
    );
  }
  console.log(
    `First token after ${(await model.encodeChat(history)).length} tokens: ${median(cold).toFixed(2)} s cold, and ${median(warm).toFixed(2)} s in the next turn. Ratio ${showRatios(warm.map((one, at) => one / cold[at]!))}.`,
  );
  await model.dispose();
}

async function drafts(): Promise<void> {
  const passages = PROSE.split(/\n\n+/)
    .filter(({ length }) => length > 450)
    .slice(0, 3);
  const misspelt = (text: string): string =>
    text.replace(/\b(the|and)\b/g, (word, _, at) => (at % 5 ? word : word[0]! + word[2]! + word[1]!));
  const tasks: [string, string[], GenerateOptions][] = [
    ['quoting', passages.map((passage) => `Repeat this passage word for word:\n\n${passage}`), {}],
    [
      'editing',
      passages.map(
        (passage) => `Correct the spelling in this passage, and change nothing else:\n\n${misspelt(passage)}`,
      ),
      {},
    ],
    ['prose', TOPICS.slice(0, 3).map((topic) => questionsAbout(topic)[0]!), {}],
    [
      'prose, sampled',
      TOPICS.slice(3, 6).map((topic) => `Write a short story about ${topic}.`),
      { temperature: 0.8, seed: 1 },
    ],
  ];
  const models = [
    await loadModel(source!, { draft: false }),
    await loadModel(source!, { draft: values.draft }),
  ];
  const rows = [['tokens a second', 'without drafts', 'with', 'ratio']];
  for (const [name, prompts, options] of tasks) {
    const [plain, drafted] = [[] as Timing[][], [] as Timing[][]];
    for (const prompt of prompts) {
      const runs = await interleave(
        rounds,
        models.map((model) => () => timed(model, [user(prompt)], { maxTokens: 112, ...options })),
      );
      if (new Set(runs.flat().map(({ text }) => text)).size > 1)
        throw new Error(`Drafts changed the reply to: ${prompt}`);
      plain.push(runs[0]!);
      drafted.push(runs[1]!);
    }
    const [before, after] = [plain, drafted].map((runs) =>
      runs[0]!.map((_, round) => rateOf(runs.map((own) => own[round]!))),
    ) as [number[], number[]];
    rows.push([
      name,
      median(before).toFixed(1),
      median(after).toFixed(1),
      showRatios(after.map((rate, at) => rate / before[at]!)),
    ]);
  }
  console.log(table(rows));
  await Promise.all(models.map((model) => model.dispose()));
}

/** Qwen2.5-0.5B's: the smallest of the usual models with so large a vocabulary, for which a mask counts most. */
const SMALL_SHAPE = {
  hidden_size: 896,
  intermediate_size: 4864,
  num_hidden_layers: 24,
  num_attention_heads: 14,
  num_key_value_heads: 2,
};

async function constraints(): Promise<void> {
  const floats = await made('large-vocabulary-float', async (folder) => {
    const tokenizer = JSON.parse(
      readFileSync(join(await grammarPeers(), 'tokenizer.json'), 'utf8'),
    ) as object;
    await writeLlama(
      folder,
      { model_type: 'llama', ...SMALL_SHAPE, vocab_size: LARGE_VOCABULARY, tie_word_embeddings: true },
      tokenizer,
    );
  });
  const packed = await made('large-vocabulary-packed', (output) =>
    quantize({ model: floats, output, recipe: 'rtn' }),
  );
  const model = await loadModel(packed, { draft: false });
  const listOf = (properties: object): object => ({
    type: 'array',
    minItems: 1000,
    items: { properties, required: Object.keys(properties) },
  });
  const schemas: [string, object | undefined][] = [
    ['none', undefined],
    [
      'records',
      listOf({
        name: { type: 'string', maxLength: 20 },
        age: { type: 'integer' },
        role: { enum: ['guest', 'owner'] },
      }),
    ],
    ['a free string', { type: 'string' }],
    ['a string of limited length', { type: 'string', maxLength: 2000 }],
  ];
  let seed = 0;
  // A title makes each request's grammar a new one, with no masks kept.
  const run = (schema?: object) => () =>
    timed(model, [1], {
      schema: schema && { ...schema, title: String(seed) },
      maxTokens: 96,
      temperature: 1,
      seed: seed++,
    });
  await run({})();
  const rates = (
    await interleave(
      3 * rounds,
      schemas.map(([, schema]) => run(schema)),
    )
  ).map((own) => own.map((one) => rateOf([one])));
  const rows = schemas.map(([name], at) => [
    name,
    median(rates[at]!).toFixed(1),
    showRatios(rates[at]!.map((rate, round) => rate / rates[0]![round]!)),
  ]);
  console.log(table([['constraint', 'tokens a second', 'ratio'], ...rows]));
  await model.dispose();
}

const PARTS: Record<string, () => Promise<void>> = { prefix, drafts, constraints };
for (const part of values.parts.split(',')) await PARTS[part]!();
