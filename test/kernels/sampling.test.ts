import fc from 'fast-check';
import { expect, it } from 'vitest';
import { describeOnEachIsa, upload } from '../support/engines.js';
import { gaussian, softmax } from '../support/numbers.js';

const PLAIN = { temperature: 1, topK: 0, topP: 1, minP: 0, random: 0 };

/** By sorting. */
function filtered(logits: Float32Array, { temperature, topK, topP, minP }) {
  const probabilities = softmax(Float64Array.from(logits, (logit) => logit / temperature));
  let order = [...probabilities.keys()]
    .toSorted((a, b) => probabilities[b] - probabilities[a])
    .slice(0, topK || undefined);
  const massOf = (tokens: number[]) => tokens.reduce((sum, token) => sum + probabilities[token], 0);
  const wanted = topP * massOf(order);
  let before = 0;
  order = order.filter(
    (token) => (before += probabilities[token]) - probabilities[token] < wanted || topP === 1,
  );
  const kept = new Set(order.filter((token) => probabilities[token] >= minP * probabilities[order[0]]));
  const total = massOf([...kept]);
  return probabilities.map((probability, token) => (kept.has(token) ? probability / total : 0));
}

describeOnEachIsa('sampling', (engine) => {
  const sample = async (logits: ArrayLike<number>, sampler) =>
    (
      await engine.run('sample', {
        logits: upload({ data: logits, shape: [1, logits.length] }),
        samplers: [{ ...PLAIN, ...sampler }],
      })
    )[0];

  it('draws the token at which the filtered distribution passes the random number', async () => {
    const samplers = fc.record({
      temperature: fc.constantFrom(0.3, 1, 2),
      topK: fc.constantFrom(0, 1, 2, 40, 5000),
      topP: fc.constantFrom(1, 0.9, 0.5, 0.01),
      minP: fc.constantFrom(0, 0.05),
      random: fc.nat(999).map((value) => value / 1000),
    });
    const property = fc.asyncProperty(fc.integer({ min: 1, max: 1500 }), samplers, async (count, sampler) => {
      const logits = gaussian(1, count, count).data.map((value) => 2 * value);
      const probabilities = filtered(logits, sampler);
      const token = await sample(logits, sampler);
      const before = probabilities.slice(0, token).reduce((a, b) => a + b, 0);
      expect(probabilities[token]).toBeGreaterThan(0);
      expect(before).toBeLessThan(sampler.random + 1e-5);
      expect(before + probabilities[token]).toBeGreaterThan(sampler.random - 1e-5);
    });
    await fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('takes the first of the most likely tokens at temperature 0', async () => {
    const logits = gaussian(1, 1301).data;
    [logits[700], logits[1300]] = [9, 9];
    expect(await sample(logits, { temperature: 0, random: 0.9 })).toBe(700);
  });

  it('penalises repeats in the whole sequence, and presence and frequency in the output alone', async () => {
    const base = {
      temperature: 0,
      history: Int32Array.of(0, 1, 1, 2),
      promptLength: 1,
      repetitionPenalty: 1,
      presencePenalty: 0,
      frequencyPenalty: 0,
    };
    expect(await sample([4, 0, 0, 2.1], { ...base, repetitionPenalty: 2 })).toBe(3);
    expect(await sample([0, 4, 0, 1.9], { ...base, repetitionPenalty: 2 })).toBe(1);
    expect(await sample([-1, -9, -9, -1.9], { ...base, repetitionPenalty: 2 })).toBe(3);
    expect(await sample([3, 3.9, 3.9, 0], { ...base, presencePenalty: 1 })).toBe(0);
    expect(await sample([3, 4.1, 0, 0], { ...base, presencePenalty: 1 })).toBe(1);
    expect(await sample([0, 4.9, 4, 0], { ...base, frequencyPenalty: 1 })).toBe(2);
  });

  it.each([1, 33, 1301])(
    'draws only allowed tokens among %i, as if the others were not there',
    async (count) => {
      const logits = gaussian(1, count).data;
      const allows = (token: number) => token % 7 === 0 && (token < 64 || token >= 128);
      const mask = new Int32Array(Math.ceil(count / 32));
      for (const token of [...logits.keys()].filter(allows)) mask[token >> 5] |= 1 << token;
      const kept = [...logits.keys()].filter(allows);
      const tempting = logits.map((logit, token) => (allows(token) ? logit : 500));
      for (const settings of [{ temperature: 0 }, { temperature: 1000 }, { topK: 3 }, { topP: 0.5 }, {}])
        for (const random of [0, 0.37, 0.9999]) {
          const alone = await sample(
            kept.map((token) => logits[token]),
            { ...settings, random },
          );
          expect(await sample(tempting, { ...settings, random, mask })).toBe(kept[alone]);
        }
    },
  );

  it('adds biases, and describes its choice by the logits as they were', async () => {
    const logits = gaussian(3, 1301).data;
    const rows = [0, 1, 2].map((row) => softmax(logits.slice(1301 * row, 1301 * (row + 1))));
    const biased = {
      ...PLAIN,
      temperature: 0,
      biasedTokens: Int32Array.of(7, 9),
      biases: Float32Array.of(50, 40),
    };
    const results = await engine.run('sample', {
      logits: upload({ data: logits, shape: [3, 1301] }),
      samplers: [{ ...biased, alternatives: 0 }, biased, { ...biased, alternatives: 3 }],
    });
    const best = [...rows[2].keys()].toSorted((a, b) => rows[2][b] - rows[2][a]).slice(0, 3);
    const logOf = (row: number, token: number) => expect.closeTo(Math.log(rows[row][token]), 4);
    expect([...results]).toEqual([
      7,
      7,
      7,
      logOf(0, 7),
      logOf(2, 7),
      ...best.flatMap((token) => [token, logOf(2, token)]),
    ]);
  });

  it('reports logits that are not finite', async () => {
    expect([await sample([1, NaN], {}), await sample([Infinity, 1], {})]).toEqual([-1, -1]);
  });

  it.each([1, 17, 1301])('scores %i logits as the formulas do', async (count) => {
    const reference = gaussian(1, count).data.map((value) => 3 * value - 100);
    const logits = gaussian(1, count, 2).data.map((value, at) => reference[at] + 50 + 0.1 * value);
    const [p, q] = [softmax(reference), softmax(logits)];
    const rows = [logits, reference].map((data) => upload({ data, shape: [1, count] }));
    const [loss, divergence, agreement] = await engine.run('score', {
      logits: rows[0],
      reference: rows[1],
      targets: Int32Array.of(count - 1),
    });
    expect(loss).toBeCloseTo(-Math.log(q[count - 1]), 5);
    expect(divergence).toBeCloseTo(
      p.reduce((sum, value, at) => sum + value * Math.log(value / q[at]), 0),
      5,
    );
    expect(agreement).toBe(Number(p.indexOf(Math.max(...p)) === q.indexOf(Math.max(...q))));
  });
});
