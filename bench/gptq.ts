// GPTQ on a small Llama, beside llmcompressor's: the same threads, tokens, grid, order and damping.
// Usage: npm run bench:gptq -- TEST_FILE CALIBRATION_FILE [--samples N] [--rounds N] [--threads N]
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { loadEvaluationText, windowsOf } from '../dist/eval/text.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { exportModel, quantize, type Recipe } from '../dist/index.js';
import { openModel } from '../dist/models/open.js';
import { sumOf } from '../dist/common/numbers.js';
import { windowsOfText } from '../dist/calibration/text.js';
import { loadCalibration } from '../dist/pipeline/quantize-options.js';
import { pythonEnv } from '../scripts/python-env.js';
import { interleave, showRatio, showSamples, tune } from './comparison.js';
import { PeerProcess } from './peer-process.js';
import { PEERS } from './setup.js';

const model = 'HuggingFaceTB/SmolLM2-135M-Instruct';
/** The largest group size that divides the model's width of 576. */
const GROUP_SIZE = 64;
const LENGTH = 512;
const FLOAT = { weights: { format: 'float' } } as const;
const recipe: Recipe = { extends: 'gptq', weights: { groupSize: GROUP_SIZE }, head: FLOAT };

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    samples: { type: 'string', default: '64' },
    rounds: { type: 'string', default: '3' },
    threads: { type: 'string', default: '2' },
  },
});
const [samples, rounds, threads] = [Number(values.samples), Number(values.rounds), Number(values.threads)];
const [text, calibration] = positionals;
if (text === undefined || calibration === undefined) {
  console.error('Expected a test file and a calibration file.');
  process.exit(1);
}

const source = await openModel(model);
const asLists = (windows: readonly Int32Array[]): number[][] => windows.map((window) => [...window]);
const windows = asLists(
  await windowsOfText(
    source,
    await loadCalibration(calibration, { wishes: { samples, seqLen: LENGTH }, seed: 0 }),
    { samples, length: LENGTH },
    { seed: 0, warn: console.error },
  ),
);
const unseen = asLists(await windowsOf(source, await loadEvaluationText({ text, windows: 4 }), LENGTH, 4));

const python = join(pythonEnv('gptq-peer', '--no-compile', 'llmcompressor==0.15.0'), 'python');
Object.assign(process.env, { LLM_COMPRESSOR_LOG_LEVEL: 'ERROR', TQDM_DISABLE: '1' });
const peer = new PeerProcess<object, unknown>(
  python,
  join(PEERS, 'gptq_worker.py'),
  source.checkpoint.folder,
  String(threads),
  String(GROUP_SIZE),
);
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
try {
  const [output, floats] = [join(folder, 'packed'), join(folder, 'floats')];
  const ours = async (): Promise<number> => {
    await rm(output, { recursive: true, force: true });
    return secondsOf(() =>
      quantize({ model, output, recipe, calibration, samples, seqLen: LENGTH, threads, device: 'cpu' }),
    );
  };
  const theirs = (setting: object, some = windows): Promise<number> =>
    peer.ask({ ...setting, windows: some }) as Promise<number>;
  const batchSizes = [[{ batchSize: 1 }, { batchSize: 4 }]];
  const best = await tune(
    `llmcompressor on ${threads} threads`,
    {},
    batchSizes,
    async (setting) => 1 / (await theirs(setting, windows.slice(0, 8))),
    1,
  );
  const seconds = await interleave(rounds, [() => theirs(best), ours]);

  await exportModel({ model: output, output: floats, format: 'safetensors' });
  const meanErrors = async (scored: number[][]): Promise<number[]> =>
    ((await peer.ask({ windows: scored, folders: [floats] })) as number[][]).map(
      (errors) => sumOf(errors, (error) => error) / errors.length,
    );
  const errors = [await meanErrors(windows.slice(0, 4)), await meanErrors(unseen)];
  const rows = ['llmcompressor', 'lowbit'].map((name, index) => [
    name,
    showSamples(seconds[index]!),
    showRatio(seconds[0]!, seconds[index]!),
    ...errors.map((own) => `${own[index]!.toPrecision(4)} (${(own[index]! / own[0]!).toFixed(3)}x)`),
  ]);
  console.log(`${model}, ${samples} windows of ${LENGTH} tokens, ${threads} threads`);
  console.log(
    table([['', 'seconds', 'speed', 'layer error on calibration text', 'on the test text'], ...rows]),
  );
} finally {
  peer.close();
  await rm(folder, { recursive: true, force: true });
}
