import { finetune } from '../../ts/index.js';
import { openModel } from '../../ts/models/open.js';
import { resolveRecipe } from '../../ts/recipes/resolve.js';
import { stagesOf } from '../../ts/runtime/stage.js';
import { Passes } from '../../ts/train/passes.js';
import { Trainee, traineeSource } from '../../ts/train/trainee.js';
import { Trainer } from '../../ts/train/trainer.js';
import { scope } from './engines.js';
import { newOutput, SAMPLE_TEXT } from './models.js';

export function finetuneTiny(model: string, options = {}) {
  return finetune({
    model,
    output: newOutput(),
    text: SAMPLE_TEXT,
    steps: 6,
    seqLen: 40,
    learningRate: 1e-3,
    ...options,
  });
}

/** A trainer that is ready for its first step, and whose every batch is `windows`, cut into `accumulation` parts. */
export async function trainerOf(
  engine,
  folder: string,
  given,
  windows: number[][],
  { accumulation = 1, teacher }: any = {},
) {
  const model = await openModel(folder);
  const source = traineeSource(model, await resolveRecipe(given));
  const trainee = await Trainee.load({ engine, seed: 0, warn() {} }, scope, source);
  const [batchSize, seqLen] = [windows.length / accumulation, windows[0].length - 1];
  const at = (index: number) => {
    const own = windows.slice((index % accumulation) * batchSize).slice(0, batchSize);
    const joined = (first: number, end?: number) =>
      Int32Array.from(own.flatMap((window) => window.slice(first, end)));
    return { tokens: joined(0, -1), targets: joined(1), lengths: new Int32Array(batchSize).fill(seqLen) };
  };
  const passes = new Passes(engine, scope, stagesOf(model.architecture), batchSize * seqLen, false);
  const settings = { batchSize, seqLen, accumulation } as any;
  const trainer = new Trainer({ engine, trainee, passes, batches: { at }, settings, teacher });
  await trainer.start({ restored: false });
  return { trainer, trainee, passes };
}
