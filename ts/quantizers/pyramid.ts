// Pyramid vector quantization: a direction on the pyramid and a gain, for each group.
import { lengthShare, PULSE_BITS, pyramidsOf } from '../codecs/pyramid-code.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import { type Feedback, roundInOrder } from './error-feedback.js';

export interface PyramidProblem {
  /** A row for each input channel. Overwritten. */
  weights: Matrix;
  shape: { inputs: number; groupSize: number; bits: number };
  /** Whether the weights are near Gaussian, as after a rotation. */
  rotated: boolean;
  /** For Beta quantiles: their levels, and each output channel's norm. */
  quantiles?: { levels: Matrix; norms: Float32Array };
  feedback: Feedback;
  signal?: AbortSignal;
}

export interface PyramidSolution {
  /** In the shape of the weights. */
  pulses: Matrix;
  /** A row for each group: bfloat16 values, or the indices of levels. */
  gains: Matrix;
  largestPulse: number;
}

export function pulseBitsFor(largest: number): (typeof PULSE_BITS)[number] {
  return PULSE_BITS.find((bits) => largest < 2 ** (bits - 1)) ?? PULSE_BITS.at(-1)!;
}

/** One pulse in 3,000 lies beyond this many standard deviations. Clipping those often saves a bit in memory. */
const KEPT_DEVIATIONS = 3.6;

export async function quantizePyramids(
  engine: Engine,
  scope: Scope,
  { weights, shape, rotated, quantiles, feedback, signal }: PyramidProblem,
): Promise<PyramidSolution> {
  const { groupSize, pulses, lastPulses } = pyramidsOf(shape.inputs, shape.groupSize, shape.bits);
  const deviation = (Math.sqrt(Math.PI / 2) * pulses) / groupSize;
  const cap = 2 ** (pulseBitsFor(rotated ? KEPT_DEVIATIONS * deviation : pulses) - 1) - 1;
  const gains = scope.matrix(Math.ceil(weights.rows / groupSize), weights.columns);
  const norms = quantiles && scope.matrix(1, weights.columns);
  let largestPulse = 0;
  const { restore } = await roundInOrder(
    engine,
    scope,
    { weights, feedback, signal },
    async ({ first, count }, targets, factor, rounded) => {
      const group = Math.floor(feedback.ordering.channels[first]! / groupSize);
      const own = count < groupSize ? lastPulses : pulses;
      norms?.write(quantiles!.norms.map((norm) => norm * lengthShare(shape, group)));
      const [largest] = await engine.run('roundToPyramids', {
        targets,
        factor,
        count: own,
        cap: Math.max(cap, Math.ceil(own / count)),
        pulses: weights.rowRange(first, count),
        gains: gains.rowRange(group, 1),
        levels: quantiles?.levels,
        norms,
        rounded,
      });
      largestPulse = Math.max(largestPulse, largest!);
    },
  );
  return { pulses: await restore(weights), gains, largestPulse };
}
