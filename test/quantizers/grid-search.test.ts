import { expect, it } from 'vitest';
import { describeOnEachIsa, scope, upload } from '../support/engines.js';
import { gaussian, hessianOf, roundEven } from '../support/numbers.js';

const [SIZE, OUTPUTS, BITS] = [24, 37, 3];

// Not a multiple of the four that are judged together.
const CANDIDATES = [1, 0.9, 0.8, 0.7, 0.6].flatMap((shrink) =>
  [-0.5, 0.5].map((zeroShift) => ({ shrink, zeroShift })),
);

const weights = gaussian(SIZE, OUTPUTS);
const lower = gaussian(SIZE, SIZE, 2);
lower.data = lower.data.map((value, at) =>
  at % (SIZE + 1) === 0 ? 1 + value ** 2 : at % SIZE < at / SIZE ? value / 3 : 0,
);

/** |L d|^2 for the errors d of one output, where L is the identity for the weights' own error. */
function lossOf(metric: string, output: number, scale: number, zero: number) {
  const factor = (row: number, column: number) =>
    metric === 'weight-error' ? Number(row === column) : lower.data[row * SIZE + column];
  const errors: number[] = [];
  let loss = 0;
  for (let k = 0; k < SIZE; k++) {
    const weight = weights.data[k * OUTPUTS + output];
    const earlier = errors.reduce((sum, error, j) => sum + factor(k, j) * error, 0);
    const target = metric === 'feedback' ? weight + earlier / factor(k, k) : weight;
    errors.push(weight - scale * Math.min(Math.max(roundEven(target / scale), -zero), 2 ** BITS - 1 - zero));
    loss += (earlier + factor(k, k) * errors[k]) ** 2;
  }
  return loss;
}

describeOnEachIsa('the search of a grid', (engine) => {
  it.each(['weight-error', 'hessian', 'feedback'] as const)(
    'takes the candidate with the least loss, by %s',
    async (metric) => {
      const curvature = { hessian: hessianOf(lower), feedback: lower }[metric];
      const lossesAmong = async (candidates) => {
        const [scales, zeros] = [scope.matrix(1, OUTPUTS), scope.matrix(1, OUTPUTS)];
        await engine.run('searchGrid', {
          weights: upload(weights),
          grid: { kind: 'uniform', bits: BITS, scales, zeros },
          groupSize: SIZE,
          symmetric: false,
          candidates,
          metric,
          curvature: curvature && upload(curvature),
        });
        return Array.from(zeros.read(), (zero, output) =>
          lossOf(metric, output, scales.read()[output], zero),
        );
      };
      const alone = await Promise.all(CANDIDATES.map((candidate) => lossesAmong([candidate])));
      const least = alone[0].map((_, output) => Math.min(...alone.map((losses) => losses[output])));
      expect(await lossesAmong(CANDIDATES)).toEqual(least);
    },
  );
});
