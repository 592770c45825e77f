// Grammar engines on real JSON Schemas, with a vocabulary of 150,000 tokens. Ajv judges what random walks write.
// Usage: npm run bench:grammars -- FOLDER [--schemas N] [--walks N] [--engines lowbit,xgrammar,llguidance] [--verbose]
// FOLDER holds schemas as JSON files, such as the data folder of JSONSchemaBench.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { sumOf } from '../dist/common/numbers.js';
import { quantile } from './comparison.js';
import { grammarPeers } from './large-vocabulary.js';
import { PeerProcess } from './peer-process.js';
import { PEERS } from './setup.js';

const PATIENCE_MS = 20_000;

interface Result {
  /** Whether Ajv can read the schema. */
  judged: boolean;
  refusal?: string;
  failure?: string;
  firstMask?: number;
  masks: number[];
  ended: number;
  invalid: unknown[];
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    schemas: { type: 'string', default: '100' },
    walks: { type: 'string', default: '3' },
    engines: { type: 'string', default: 'lowbit,xgrammar,llguidance' },
    verbose: { type: 'boolean', default: false },
  },
});
const [folder] = positionals;
if (folder === undefined) {
  console.error('Expected a folder of JSON Schemas.');
  process.exit(1);
}
const all = readdirSync(folder, { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.json'))
  .toSorted();
const count = Math.min(all.length, Number(values.schemas));
const paths = Array.from({ length: count }, (_, at) =>
  join(folder, all[Math.floor((at * all.length) / count)]!),
);
const packages = await grammarPeers();

async function resultsOf(engine: string): Promise<Result[]> {
  const results: Result[] = [];
  let peer: PeerProcess<{ path: string; walks: number }, Result> | undefined;
  for (const path of paths) {
    peer ??= new PeerProcess(process.execPath, join(PEERS, 'grammar-worker.js'), engine, packages);
    const asking = peer.ask({ path, walks: Number(values.walks) }).catch(() => undefined);
    const result = await Promise.race([asking, sleep(PATIENCE_MS, undefined, { ref: false })]);
    results.push(result ?? { judged: true, failure: 'no answer', masks: [], ended: 0, invalid: [] });
    const { refusal, failure, invalid } = results.at(-1)!;
    if (values.verbose && (refusal ?? failure ?? invalid[0]))
      console.error(engine, path, JSON.stringify({ refusal, failure, invalid: invalid[0] }));
    if (result) continue;
    peer.kill();
    peer = undefined;
  }
  peer?.close();
  return results.filter(({ judged }) => judged);
}

const rows = [
  [
    '',
    'schemas',
    'refused',
    'failed or hung',
    'answers',
    'invalid',
    'first mask, ms: median',
    '99%',
    'later masks: mean',
    '99%',
  ],
];
for (const engine of values.engines.split(',')) {
  const results = await resultsOf(engine);
  const [first, later] = [
    results.flatMap(({ firstMask }) => firstMask ?? []),
    results.flatMap(({ masks }) => masks),
  ];
  const counts = [
    results.length,
    ...(['refusal', 'failure'] as const).map(
      (key) => results.filter((result) => result[key] !== undefined).length,
    ),
    sumOf(results, ({ ended }) => ended),
    sumOf(results, ({ invalid }) => invalid.length),
  ];
  const times = [
    quantile(first, 0.5),
    quantile(first, 0.99),
    sumOf(later, (one) => one) / later.length,
    quantile(later, 0.99),
  ];
  rows.push([engine, ...counts.map(String), ...times.map((time) => time.toFixed(time < 10 ? 2 : 0))]);
}
console.log(table(rows));
