import { expect } from 'vitest';
import fixture from '../fixtures/choices.json';
import { largestGap } from './numbers.js';

/** Compares an evaluation on QUESTIONS with what test/reference/choices.py recorded from lm-evaluation-harness. */
export function expectHarnessResults(name: string, found) {
  const { logLikelihoods, right, normalizedRight, ...totals } = fixture[name];
  const { answers } = found;
  expect(
    largestGap(
      answers.flatMap((answer) => answer.logLikelihoods),
      logLikelihoods.flat(),
    ),
  ).toBeLessThan(1e-3);
  expect(answers.map(({ choice, label }) => Number(choice === label))).toEqual(right);
  expect(answers.map(({ normalizedChoice, label }) => Number(normalizedChoice === label))).toEqual(
    normalizedRight,
  );
  for (const [key, value] of Object.entries(totals)) expect(found[key], key).toBeCloseTo(value as number, 12);
}
