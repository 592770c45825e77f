// Losses whose gradients g have the Fisher information as their covariance. An error d in a layer's outputs then moves a
// decoder's predictions by a KL divergence of E[(g . d)^2] / 2, to second order.
//
// A decoder's is that of tokens drawn from its own distribution. An encoder's is a random direction for its mean output,
// which gives the squared error of that mean. A classifier's is one for the logits of the token that it reads.
import { notFinite } from '../common/errors.js';
import { Random } from '../common/random.js';
import { samplerFor } from '../inference/sampling.js';
import type { Engine } from '../native/engine.js';
import type { Matrix } from '../native/memory.js';
import { batchOf, groupWindows } from '../runtime/batch.js';
import type { Architecture, Classifier } from '../runtime/graph.js';
import { type Loss, PASS_TOKENS } from './output-gradients.js';

function drawnTokenLoss(engine: Engine, windows: readonly Int32Array[], random: Random): Loss {
  const batch = batchOf(windows);
  const samplers = Array.from(batch.tokens, () => samplerFor({ temperature: 1, seed: random.word() })([], 0));
  const differentiate = async (logits: Matrix): Promise<unknown> => {
    const targets = Int32Array.from(await engine.run('sample', { logits, samplers }));
    if (targets.includes(-1)) throw notFinite('The tensor "logits"');
    return engine.run('lossGradient', { logits, targets, scale: 1 });
  };
  return { batch, differentiate };
}

function randomDirectionLoss(windows: readonly Int32Array[], random: Random, classifier?: Classifier): Loss {
  const seed = random.word();
  const differentiate = async (output: Matrix): Promise<void> => {
    const signs = new Random(seed);
    let row = 0;
    for (const { length } of windows) {
      const direction = Float32Array.from({ length: output.columns }, () => (signs.word() & 1 ? 1 : -1));
      const read = classifier?.token === 'last' ? length - 1 : 0;
      const others = direction.map((sign) => (classifier ? 0 : sign / length));
      for (let token = 0; token < length; token++)
        output.rowRange(row++, 1).write(classifier && token === read ? direction : others);
    }
  };
  return { batch: batchOf(windows), differentiate };
}

export function fisherLoss(
  engine: Engine,
  { kind, classifier }: Architecture,
  windows: readonly Int32Array[],
  random: Random,
): Loss {
  return kind === 'decoder'
    ? drawnTokenLoss(engine, windows, random)
    : randomDirectionLoss(windows, random, classifier);
}

/** The windows of each pass. One that is too long for a pass is cut. */
export function inPasses(windows: Iterable<Int32Array>): Int32Array[][] {
  return groupWindows(
    [...windows].map((whole) => whole.subarray(0, PASS_TOKENS)),
    PASS_TOKENS,
  );
}
