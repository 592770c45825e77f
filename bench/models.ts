// Whole models against llama.cpp and its Node binding.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { megabytes } from '../dist/common/display.js';
import { inspect, loadModel } from '../dist/index.js';
import { choices, interleave, showRatio, showSamples, showSetting, tune } from './comparison.js';
import { PeerProcess } from './peer-process.js';
import {
  GGUF_FORMATS,
  ggufModels,
  installNodePeers,
  lowbitModel,
  type ModelName,
  PEERS,
  python,
} from './setup.js';
import {
  type Column,
  COLUMNS,
  LONG_COLUMNS,
  type PeerRequest,
  promptsOf,
  type Rates,
  type Setting,
  timeSequences,
  EVERY_TOKEN,
} from './workload.js';

interface Peer {
  name: string;
  process: PeerProcess<PeerRequest, Rates>;
  /** The C interface has more settings than the binding. */
  native: boolean;
  best: Map<string, Setting>;
}

function searchOf(
  { native, best }: Peer,
  { like, rate, sequences }: Column,
): { start: Setting; axes: Setting[][] } {
  const attention = choices('flashAttention', true, false);
  if (like) return { start: best.get(like)!, axes: [attention] };
  const formats = choices('format', ...GGUF_FORMATS);
  return {
    start: {
      format: 'Q4_0',
      flashAttention: true,
      mmap: false,
      ubatch: 512,
      ...(native && { repack: true, unifiedCache: false }),
    },
    axes: [
      native
        ? formats.flatMap((format) =>
            choices('repack', true, false).map((repack) => ({ ...format, ...repack })),
          )
        : formats,
      attention,
      choices('mmap', false, true),
      ...(rate === 'prompt' ? [choices('ubatch', 128, 256, 512)] : []),
      ...(native && sequences > 1 ? [choices('unifiedCache', false, true)] : []),
    ],
  };
}

export async function compareModel(
  name: ModelName,
  threads: number,
  rounds: number,
  long: boolean,
): Promise<string> {
  installNodePeers();
  const [folder, ggufs] = [await lowbitModel(name), await ggufModels(name)];
  const model = await loadModel(folder, { threads, ...EVERY_TOKEN });
  const size = megabytes((await inspect(folder)).bytes);
  const binding = new PeerProcess<PeerRequest, Rates>(
    process.execPath,
    ...process.execArgv,
    join(PEERS, 'node-llama-worker.js'),
  );
  const peers: Peer[] = [
    {
      name: 'llama.cpp',
      process: new PeerProcess(python(), join(PEERS, 'llama_worker.py')),
      native: true,
      best: new Map(),
    },
    { name: 'node-llama-cpp', process: binding, native: false, best: new Map() },
  ];
  const pathOf = ({ format }: Setting): string => join(ggufs, `${format}.gguf`);

  const rows = [['', 'runtime', 'best setting', 'file', 'tokens per second', 'lowbit is']];
  for (const column of [...COLUMNS, ...(long ? LONG_COLUMNS : [])]) {
    const [prompts, { generate }] = [promptsOf(column), column];
    const timePeer = async (peer: Peer, setting: Setting): Promise<number> =>
      (await peer.process.ask({ path: pathOf(setting), setting, threads, prompts, generate }))[column.rate];
    const timeLowbit = async (): Promise<number> => {
      const start = (count: number) => (prompt: number[]) =>
        model.generate(prompt, { maxTokens: count + 1, ignoreEos: true });
      // The same warm-up pass as the peers get.
      await timeSequences(
        prompts.map((prompt) => prompt.slice(0, 512)),
        0,
        start(0),
      );
      return (await timeSequences(prompts, generate, start(generate)))[column.rate];
    };
    for (const peer of peers) {
      const { start, axes } = searchOf(peer, column);
      const key = `${peer.name}, ${name}, ${column.name}, ${threads} threads`;
      peer.best.set(
        column.name,
        await tune(key, start, axes, (setting) => timePeer(peer, setting), column.like ? 1 : 2),
      );
    }
    const contenders = [
      timeLowbit,
      ...peers.map((peer) => () => timePeer(peer, peer.best.get(column.name)!)),
    ];
    const [ours, ...theirs] = await interleave(column.like ? Math.min(rounds, 3) : rounds, contenders);
    rows.push([column.name, 'lowbit', 'default', size, showSamples(ours!), '']);
    peers.forEach((peer, index) => {
      const setting = peer.best.get(column.name)!;
      const figures = [
        megabytes(statSync(pathOf(setting)).size),
        showSamples(theirs[index]!),
        showRatio(ours!, theirs[index]!),
      ];
      rows.push(['', peer.name, showSetting(setting), ...figures]);
    });
  }
  for (const peer of peers) peer.process.close();
  await model.dispose();
  return `${name === 'llama' ? 'The Llama-shaped model, with random weights' : 'GPT-2'}\n${table(rows, 3)}`;
}
