// Training steps on distilgpt2, beside PyTorch's; and what each quantizer costs in a step.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { table } from '../dist/cli/reports.js';
import { secondsOf } from '../dist/eval/machine-limits.js';
import type { LayerChanges, Recipe } from '../dist/index.js';
import { type OpenedModel, openModel } from '../dist/models/open.js';
import { type Engine, withEngine } from '../dist/native/engine.js';
import { type Scope, withScope } from '../dist/native/memory.js';
import { resolveRecipe } from '../dist/recipes/resolve.js';
import { Random } from '../dist/common/random.js';
import { stagesOf } from '../dist/runtime/stage.js';
import { TRAINED_RULES } from '../dist/train/moving-grid.js';
import { Passes } from '../dist/train/passes.js';
import { Trainee, traineeSource } from '../dist/train/trainee.js';
import { Batches, Trainer } from '../dist/train/trainer.js';
import { interleave, showRatio, showSamples } from './comparison.js';
import { PeerProcess } from './peer-process.js';
import { PEERS, torchPython } from './setup.js';

const SETTINGS = {
  seqLen: 512,
  batchSize: 2,
  accumulation: 1,
  seed: 0,
  steps: 1000,
  learningRate: 1e-5,
  warmupSteps: 0,
  weightDecay: 0.01,
  maxGradientNorm: 1,
};
const TOKENS = SETTINGS.seqLen * SETTINGS.batchSize;
const FLOAT: LayerChanges = { weights: { format: 'float' } };

/** Without bfloat16 instructions, PyTorch emulates them. */
function hasBfloat16(): boolean {
  return readFileSync('/proc/cpuinfo', 'utf8').includes('bf16');
}

async function start(
  engine: Engine,
  scope: Scope,
  model: OpenedModel,
  recipe: Recipe,
): Promise<{ trainee: Trainee; step(): Promise<number> }> {
  const trainee = await Trainee.load(
    { engine, seed: 0, warn: () => {} },
    scope,
    traineeSource(model, await resolveRecipe(recipe)),
  );
  const random = new Random(1);
  const batches = new Batches(
    Int32Array.from({ length: 16 * TOKENS }, () => random.below(model.architecture.vocabulary)),
    SETTINGS,
  );
  const passes = new Passes(engine, scope, stagesOf(model.architecture), TOKENS, false);
  const trainer = new Trainer({ engine, trainee, passes, batches, settings: SETTINGS });
  await trainer.start({ restored: false });
  let done = 0;
  return { trainee, step: () => secondsOf(() => trainer.step(done++)) };
}

function compareSteps(engine: Engine, model: OpenedModel, rounds: number): Promise<string> {
  const sizes = [engine.threads, SETTINGS.batchSize, SETTINGS.seqLen].map(String);
  const peer = new PeerProcess<{ bfloat16: boolean }, number>(
    torchPython(),
    join(PEERS, 'torch_worker.py'),
    model.checkpoint.folder,
    ...sizes,
  );
  return withScope(async (scope) => {
    const contenders = {
      'PyTorch, FP32': () => peer.ask({ bfloat16: false }),
      ...(hasBfloat16() && { 'PyTorch, bfloat16 autocast': () => peer.ask({ bfloat16: true }) }),
      'lowbit, every weight in floats': (
        await start(engine, scope, model, { ...FLOAT, head: FLOAT, positions: FLOAT })
      ).step,
      'lowbit, statqat': (await start(engine, scope, model, { extends: 'statqat' })).step,
    };
    const samples = await interleave(rounds + 1, Object.values(contenders));
    const rates = samples.map((seconds) => seconds.slice(1).map((one) => TOKENS / one));
    const rows = Object.keys(contenders).map((name, index) => [
      name,
      showSamples(rates[index]!),
      showRatio(rates[index]!, rates[0]!),
    ]);
    return table([['', 'tokens a second', "of PyTorch's FP32"], ...rows]);
  }).finally(() => peer.close());
}

function compareQuantizers(engine: Engine, model: OpenedModel, rounds: number): Promise<string> {
  return withScope(async (scope) => {
    const timers: (() => Promise<number>)[] = [];
    for (const rule of TRAINED_RULES) {
      const { trainee } = await start(engine, scope, model, { extends: 'statqat', scales: { rule } });
      const round = async (): Promise<void> => {
        await trainee.fitWeightGrids();
        await Promise.all([...trainee.roundedLayers.values()].map((layer) => layer.pack()));
      };
      timers.push(async () => 1e3 * (await secondsOf(round)));
    }
    const samples = await interleave(3 * rounds, timers);
    const rows = TRAINED_RULES.map((rule, index) => [
      rule,
      showSamples(samples[index]!),
      showRatio(samples[index]!, samples[0]!),
    ]);
    return table([['fitting and rounding', 'ms', "of min-max's"], ...rows]);
  });
}

export function compareTraining(threads: number, rounds: number): Promise<string> {
  return withEngine({ threads }, async (engine) => {
    const model = await openModel('distilbert/distilgpt2');
    const title = `Training distilgpt2 on ${SETTINGS.batchSize} windows of ${SETTINGS.seqLen} tokens a step`;
    return `${title}\n${await compareSteps(engine, model, rounds)}\n\n${await compareQuantizers(engine, model, rounds)}`;
  });
}
