// npm run bench [-- PART... --threads N --rounds N --long]. docs/benchmarks.md gives the method.
import { parseArgs } from 'node:util';
import { doctor } from '../dist/index.js';
import { compareCaches } from './cache.js';
import { simulateCores } from './cores.js';
import { measureDeltaRule } from './delta-rule.js';
import { compareEmbeddings } from './embeddings.js';
import { measureExperts } from './experts.js';
import { measureHadamard } from './hadamard.js';
import { compareKernels } from './kernels.js';
import { timeLoading } from './loading.js';
import { compareLookups } from './lookup.js';
import { compareModel } from './models.js';
import { timeOptimalScale } from './optimal-scale.js';
import { measureServing } from './serving.js';
import { compareTraining } from './training.js';
import { compareTrellis } from './trellis.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    threads: { type: 'string', default: '2' },
    rounds: { type: 'string', default: '7' },
    long: { type: 'boolean', default: false },
  },
});
// The peers run on the CPU. `lowbit bench --device cuda` times a GPU.
process.env.CUDA_VISIBLE_DEVICES = '';
const [threads, rounds] = [Number(values.threads), Number(values.rounds)];

// Memory is measured first, in a process that has held nothing else.
const PARTS = new Map([
  ['serving', () => measureServing(threads)],
  ['kernels', () => compareKernels(threads, rounds)],
  ['llama', () => compareModel('llama', threads, rounds, values.long)],
  ['gpt2', () => compareModel('gpt2', threads, rounds, false)],
  ['embeddings', () => compareEmbeddings(threads, rounds)],
  ['optimal-scale', () => timeOptimalScale(rounds)],
  ['loading', () => timeLoading(threads, rounds)],
  ['cache', () => compareCaches(threads, rounds)],
  ['lookup', () => compareLookups(threads, rounds)],
  ['hadamard', () => measureHadamard(threads, rounds)],
  ['trellis', () => compareTrellis(threads, rounds)],
  ['experts', () => measureExperts(threads, rounds)],
  ['delta-rule', () => measureDeltaRule(threads, rounds)],
  ['cores', () => simulateCores(rounds, values.long)],
  ['training', () => compareTraining(threads, rounds)],
]);

if (!positionals.every((name) => PARTS.has(name)) || !Number.isInteger(rounds) || rounds < 1) {
  console.error(`Expected parts among ${[...PARTS.keys()].join(', ')}, and a positive number of rounds.`);
  process.exit(1);
}
const { cpu, kernels } = await doctor({ threads });
console.log(
  `${cpu}, ${kernels}, ${threads} threads. Figures are medians, with the lowest and highest sample.`,
);
for (const [name, run] of PARTS) {
  if (positionals.length === 0 || positionals.includes(name)) console.log(`\n${await run()}`);
}
