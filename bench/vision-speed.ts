// Image classifiers under `default`, and ONNX Runtime's INT8 models, in turn. Neither side reads or resizes an image.
// Usage: npm run bench:vision-speed -- [MODEL...] [--recipe RECIPE] [--threads N] [--rounds N]
import { mkdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { table } from '../dist/cli/reports.js';
import { median } from '../dist/common/numbers.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import { quantize } from '../dist/index.js';
import { openModel } from '../dist/models/open.js';
import { pictureOf } from '../dist/models/pictures.js';
import { withEngine } from '../dist/native/engine.js';
import { Network } from '../dist/runtime/network.js';
import { ownPages, pagesNeeded } from '../dist/runtime/page-pool.js';
import { choices, interleave, showSetting, tune } from './comparison.js';
import { PeerProcess } from './peer-process.js';
import { made, PEERS, torchPython } from './setup.js';
import type { Setting } from './workload.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    recipe: { type: 'string', default: 'default' },
    threads: { type: 'string', default: '2' },
    rounds: { type: 'string', default: '5' },
  },
});
const [threads, rounds] = [Number(values.threads), Number(values.rounds)];
const PICTURES_IN_SAMPLE = 8;

function showRates(samples: readonly number[]): string {
  return `${median(samples).toFixed(1)} (${Math.min(...samples).toFixed(1)}-${Math.max(...samples).toFixed(1)})`;
}

const rows = [['Images a second', "peer's best setting", 'batch', 'lowbit', 'ONNX Runtime', 'ratio']];
for (const name of positionals.length > 0
  ? positionals
  : ['microsoft/resnet-50', 'google/vit-base-patch16-224']) {
  const home = join('vision', basename(name));
  // The amount of calibration changes neither size nor speed.
  const model = await openModel(
    await made(join(home, `timed-${basename(values.recipe)}`), (output) =>
      quantize({ model: name, output, recipe: values.recipe, samples: 2 }),
    ),
  );
  const peer = new PeerProcess<object, number>(
    torchPython(),
    join(PEERS, 'onnx_vision_worker.py'),
    name,
    await made(join(home, 'onnx'), mkdirSync),
  );
  const { architecture } = model;
  const tokens = pictureOf(
    model,
    Uint8Array.from({ length: 3 * architecture.pictures!.side ** 2 }, (_, at) => at * 37),
  );
  await withEngine({ threads, device: 'cpu' }, async (engine) => {
    const network = await Network.load(engine, model, architecture, {
      cachePages: (layout) => PICTURES_IN_SAMPLE * pagesNeeded(layout, { tokens: tokens.length }),
    });
    for (const batch of [1, 4]) {
      const passes = PICTURES_IN_SAMPLE / batch;
      const { layout } = network.cache;
      const pictures = Array.from({ length: batch }, (_, index) => {
        const pages = ownPages(layout, tokens.length, index * pagesNeeded(layout, { tokens: tokens.length }));
        return { tokens, pixels: tokens.pixels, position: 0, pages, outputs: 1, fromStart: true };
      });
      const ownRate = async (): Promise<number> => {
        await network.forward(pictures).done;
        const seconds = await secondsOf(async () => {
          for (let pass = 0; pass < passes; pass++) await network.forward(pictures).done;
        });
        return PICTURES_IN_SAMPLE / seconds;
      };
      const peerRate = (setting: Setting): Promise<number> => peer.ask({ setting, threads, batch, passes });
      // The peer's quantizer cannot write operators for a transformer's fused graph.
      const kinds = choices('kind', 'static-qdq', architecture.context > 1 ? 'dynamic' : 'static-operators');
      const best = await tune(
        `${name}, ${batch} images, ${threads} threads`,
        { spins: true },
        [kinds, choices('spins', true, false)],
        peerRate,
        2,
      );
      const [ours, theirs] = (await interleave(rounds, [ownRate, () => peerRate(best)])) as [
        number[],
        number[],
      ];
      const ratio = median(ours.map((rate, round) => rate / theirs[round]!));
      rows.push([
        name,
        showSetting(best),
        String(batch),
        showRates(ours),
        showRates(theirs),
        `${ratio.toFixed(2)}x`,
      ]);
    }
    network.release();
  }).finally(() => peer.close());
}
console.log(table(rows, 2));
