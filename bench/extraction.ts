// How often chat models turn a sentence into the right JSON, when they generate freely.
// Usage: npm run bench:extraction -- MODEL... [--items N]
import { basename } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { Random } from '../dist/common/random.js';
import { type ChatMessage, loadModel, type Model } from '../dist/index.js';

const NAMES =
  'Amara Bruno Chen Dalia Emil Farah Goran Hana Ivo Jolene Kofi Leila Mateo Nadia Oskar Priya'.split(' ');
const CITIES = 'Lisbon Osaka Denver Nairobi Krakow Quito Perth Oslo Hanoi Toronto Seville Accra'.split(' ');
const JOBS = 'baker nurse pilot welder teacher dentist architect librarian plumber chemist'.split(' ');

interface Person {
  name: string;
  age: number;
  city: string;
  job: string;
}

const SENTENCES: ((person: Person) => string)[] = [
  ({ name, age, city, job }) => `${name} is ${age} years old, lives in ${city} and works as a ${job}.`,
  ({ name, age, city, job }) => `In ${city} we met ${name}, a ${age}-year-old ${job}.`,
  ({ name, age, city, job }) => `The ${job} from ${city} turned ${age} last week. Everyone knows ${name}.`,
  ({ name, age, city, job }) => `My name is ${name}. I am a ${job}, aged ${age}, and my home is ${city}.`,
];

function question(sentence: string): ChatMessage {
  return { role: 'user', content: `Give the name, age, city and job as a JSON object.\n\n${sentence}` };
}

/** The first object in the answer must have just these fields, in either case. An age may be quoted. */
async function isRight(model: Model, sentence: string, person: Person): Promise<boolean> {
  let answer = '';
  for await (const { text } of model.generate([question(sentence)], { maxTokens: 96, temperature: 0 })) {
    answer += text;
    if (answer.includes('}')) break;
  }
  const folded = (value: object): object =>
    Object.fromEntries(Object.entries(value).map((entry) => entry.map((part) => String(part).toLowerCase())));
  try {
    return isDeepStrictEqual(folded(JSON.parse(/\{[^}]*\}/.exec(answer)![0])), folded(person));
  } catch {
    return false;
  }
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { items: { type: 'string', default: '200' } },
});
const items = Number(values.items);
if (positionals.length === 0 || !Number.isInteger(items) || items < 1) {
  console.error('Expected at least one chat model, and a whole number of items.');
  process.exit(1);
}
const random = new Random(1);
const pick = (words: string[]): string => words[random.below(words.length)]!;
const people = Array.from({ length: items }, () => ({
  name: pick(NAMES),
  age: 19 + random.below(50),
  city: pick(CITIES),
  job: pick(JOBS),
}));

const rows = [['model', 'right', 'standard error']];
for (const source of positionals) {
  const model = await loadModel(source);
  const marks = await Promise.all(
    people.map((person, at) => isRight(model, SENTENCES[at % SENTENCES.length]!(person), person)),
  ).finally(() => model.dispose());
  const share = marks.filter(Boolean).length / items;
  const percent = (value: number): string => `${(100 * value).toFixed(1)}%`;
  rows.push([basename(source), percent(share), percent(Math.sqrt((share * (1 - share)) / items))]);
}
console.log(table(rows));
