// A real model in lowbit, ik_llama.cpp and llama.cpp, in turn. docs/benchmarks.md gives the method.
// Usage: npm run bench:engines -- MODEL GGUF_FILE... [--ik FOLDER] [--llama FOLDER] [--threads N] [--rounds N]
//                                 [--tries N] [--long]
// lowbit runs MODEL. Each peer, whose FOLDER holds its llama-batched-bench, runs the file that it is fastest on.
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { percent } from '../dist/common/display.js';
import { messageOf } from '../dist/common/errors.js';
import { median, sumOf } from '../dist/common/numbers.js';
import { bytesPastCache, LimitProbe, secondsOf } from '../dist/eval/machine-limits.js';
import { doctor, inspect, loadModel } from '../dist/index.js';
import { Engine } from '../dist/native/engine.js';
import { Scope } from '../dist/native/memory.js';
import { choices, interleave, showSetting, tune } from './comparison.js';
import { run } from './llama-tools.js';
import {
  type Column,
  COLUMNS,
  EVERY_TOKEN,
  LONG_COLUMNS,
  promptsOf,
  type Rates,
  type Setting,
  timeSequences,
  type Workload,
} from './workload.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ik: { type: 'string' },
    llama: { type: 'string' },
    threads: { type: 'string', default: '2' },
    rounds: { type: 'string', default: '5' },
    tries: { type: 'string', default: '2' },
    long: { type: 'boolean', default: false },
  },
});
const [source, ...files] = positionals;
const [threads, rounds] = [Number(values.threads), Number(values.rounds)];
if (source === undefined || (files.length === 0 && (values.ik ?? values.llama))) {
  console.error('Expected a model for lowbit, then at least one GGUF file for the peers.');
  process.exit(1);
}

const ATTENTION = choices('flashAttention', true, false);

interface Peer {
  name: string;
  folder?: string;
  /** The flags for repacking and against it. Without it, a file may be mapped. */
  repacking: [on: string[], off: string[]];
  /** So that its weights can have huge pages. */
  unmapped: string[];
  /** By column. */
  best: Map<string, Setting>;
  files?: string[];
}

const peers = (
  [
    {
      name: 'ik_llama.cpp',
      folder: values.ik,
      repacking: [['-rtr'], []],
      unmapped: ['--no-mmap'],
      best: new Map(),
    },
    {
      name: 'llama.cpp',
      folder: values.llama,
      repacking: [[], ['--no-repack']],
      unmapped: ['--load-mode', 'none'],
      best: new Map(),
    },
  ] satisfies Peer[]
).filter(({ folder }) => folder);

function peerRates(
  { folder, repacking, unmapped }: Peer,
  setting: Setting,
  { sequences, prompt, generate }: Workload,
): Rates {
  const counts = {
    c: sequences * (prompt + 256),
    b: 2048,
    ub: 512,
    t: threads,
    npp: prompt,
    ntg: Math.max(generate, 1),
    npl: sequences,
  };
  const report = run(
    join(folder!, 'llama-batched-bench'),
    ...Object.entries({ m: setting.file, fa: setting.flashAttention ? 'on' : 'off', ...counts }).flatMap(
      ([flag, value]) => [`-${flag}`, String(value)],
    ),
    ...repacking[setting.repack ? 0 : 1],
    ...unmapped,
  );
  // | PP | TG | B | N_KV | seconds of PP | its rate | seconds of TG | its rate | ...
  const cells = /^\| +\d.*/m.exec(report)![0].split('|');
  return { prompt: Number(cells[6]), decode: Number(cells[8]) };
}

/** llama.cpp does not read ik_llama.cpp's own types. */
function canRun(peer: Peer, file: string): boolean {
  try {
    peerRates(peer, { file }, { sequences: 1, prompt: 1, generate: 1 });
    return true;
  } catch (error) {
    console.error(`${peer.name} does not run ${file}: ${messageOf(error).trim().split('\n').at(-1)}`);
    return false;
  }
}

async function bestSetting(peer: Peer, column: Column): Promise<Setting> {
  peer.files ??= files.filter((file) => canRun(peer, file));
  const weights = peer.files.flatMap((file) =>
    choices('repack', true, false).map((own) => ({ file, ...own })),
  );
  const key = `${peer.folder}, ${files.join()}, ${column.name}, ${threads} threads`;
  const rate = async (setting: Setting): Promise<number> => peerRates(peer, setting, column)[column.rate];
  const best = await tune(key, { flashAttention: true }, [weights, ATTENTION], rate, Number(values.tries));
  return peer.best.set(column.name, best).get(column.name)!;
}

function showRates(samples: readonly number[], digits = 1): string {
  return `${median(samples).toFixed(digits)} (${Math.min(...samples).toFixed(digits)}-${Math.max(...samples).toFixed(digits)})`;
}

const options = { threads, device: 'cpu', ...EVERY_TOKEN } as const;
const [engine, scope] = [new Engine(options), new Scope()];
const memory = scope.bytes(bytesPastCache());
await engine.run('clear', { values: memory.asMatrix(memory.size / 4096, 1024) });
const probe = new LimitProbe(engine, memory, threads);
const model = await loadModel(source, options);

async function ownRates(workload: Workload): Promise<Rates> {
  if (workload === COLUMNS[0]) await probe.sample();
  const start = (prompt: number[]): AsyncIterable<unknown> =>
    model.generate(prompt, { maxTokens: workload.generate + 1, ignoreEos: true });
  return timeSequences(promptsOf(workload), workload.generate, start);
}

const rows = [['Tokens a second', 'runtime', 'best setting', 'median (range)', 'lowbit is']];
const notes: string[] = [];

function addRows({ name }: Column, ours: number[], theirs: { setting: Setting; rates: number[] }[]): void {
  rows.push([name, 'lowbit', basename(source!), showRates(ours), '']);
  theirs.forEach(({ setting, rates }, at) => {
    // Round by round, since the host's speed drifts.
    const ratio = median(ours.map((rate, round) => rate / rates[round]!));
    const shown = showSetting({ ...setting, file: basename(String(setting.file)) });
    rows.push(['', peers[at]!.name, shown, showRates(rates), `${ratio.toFixed(2)}x`]);
  });
}

await ownRates(COLUMNS[1]!);
for (const column of COLUMNS) {
  const settings: Setting[] = [];
  for (const peer of peers) settings.push(await bestSetting(peer, column));
  const [ours, ...theirs] = (await interleave(rounds, [
    async () => (await ownRates(column))[column.rate],
    ...peers.map((peer, at) => async () => peerRates(peer, settings[at]!, column)[column.rate]),
  ])) as [number[], ...number[][]];
  addRows(
    column,
    ours,
    theirs.map((rates, at) => ({ setting: settings[at]!, rates })),
  );
  if (column !== COLUMNS[0]) continue;
  const read = sumOf((await inspect(source)).layers, ({ role, residentBytes }) =>
    ['block', 'head'].includes(role) ? residentBytes : 0,
  );
  const { readBytesPerSecond: bandwidth } = probe.limits();
  notes.push(
    `Decoding reads the weights at ${percent((median(ours) * read) / bandwidth)} of ${(bandwidth / 1e9).toFixed(0)} GB/s.`,
  );
}

// A long run takes minutes and gives both rates. So each of a peer's likely settings runs once, and its best counts.
if (values.long) {
  const ours = await ownRates(LONG_COLUMNS[0]!);
  const runs = peers.map((peer) => {
    const likely = LONG_COLUMNS.flatMap(({ like }) =>
      ATTENTION.map((own) => ({ ...peer.best.get(like!), ...own })),
    );
    const distinct = new Map(likely.map((setting) => [showSetting(setting), setting]));
    return [...distinct.values()].map((setting) => ({
      setting,
      all: peerRates(peer, setting, LONG_COLUMNS[0]!),
    }));
  });
  for (const column of LONG_COLUMNS) {
    const best = runs.map((own) => own.toSorted((a, b) => b.all[column.rate] - a.all[column.rate])[0]!);
    addRows(
      column,
      [ours[column.rate]],
      best.map(({ setting, all }) => ({ setting, rates: [all[column.rate]] })),
    );
  }
}
await Promise.all([model.dispose(), engine.close()]);
scope.release();

const loadWith = (imageCache?: false) => async (): Promise<number> => {
  let loaded = model;
  const seconds = await secondsOf(async () => (loaded = await loadModel(source, { ...options, imageCache })));
  await loaded.dispose();
  return seconds;
};
const [repacked, mapped] = await interleave(rounds, [loadWith(false), loadWith()]);
notes.push(
  `Loading takes ${showRates(mapped!, 2)} s from the image, and ${showRates(repacked!, 2)} s without one.`,
);
const { cpu, kernels } = await doctor({ threads, device: options.device });
console.log([`${cpu}, ${kernels}, ${threads} threads`, table(rows, 3), ...notes].join('\n'));
