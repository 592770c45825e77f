// Sentences a second from MiniLM, tokenizing and pooling included, against transformers.js.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { loadModel } from '../dist/index.js';
import { interleave, showRatio, showSamples, showSetting, tune } from './comparison.js';
import { PeerProcess } from './peer-process.js';
import { CACHE, installNodePeers, lowbitEncoder, PEERS } from './setup.js';
import type { Setting } from './workload.js';

const AXES = [[1, 4, 8, 16, 32, 64].map((batch) => ({ batch })), [{ sorted: true }, { sorted: false }]];

export async function compareEmbeddings(threads: number, rounds: number): Promise<string> {
  installNodePeers();
  const sentences = readFileSync(new URL('../examples/sample.txt', import.meta.url), 'utf8')
    .trim()
    .split(/(?<=\.)\s+/);
  const texts = Array.from({ length: 512 }, (_, index) => sentences[index % sentences.length]!);
  const model = await loadModel(await lowbitEncoder(), { threads });
  const peer = new PeerProcess<object, number>(process.execPath, join(PEERS, 'transformers-worker.js'));
  const timePeer = (setting: Setting): Promise<number> =>
    peer.ask({ texts, threads, cache: join(CACHE, 'transformers'), ...setting });
  const timeLowbit = async (): Promise<number> => texts.length / (await secondsOf(() => model.embed(texts)));
  const best = await tune(`transformers.js, ${threads} threads`, { sorted: true }, AXES, timePeer);
  await Promise.all([timeLowbit(), timePeer(best)]);
  const [ours, theirs] = (await interleave(rounds, [timeLowbit, () => timePeer(best)])) as [
    number[],
    number[],
  ];
  peer.close();
  await model.dispose();
  const rows = [
    ['runtime', 'best setting', 'sentences a second', 'lowbit is'],
    ['lowbit', 'default', showSamples(ours), ''],
    ['transformers.js, 8 bits', showSetting(best), showSamples(theirs), showRatio(ours, theirs)],
  ];
  return `MiniLM\n${table(rows, 2)}`;
}
