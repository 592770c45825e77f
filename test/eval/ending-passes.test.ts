import fc from 'fast-check';
import { expect, it } from 'vitest';
import { planEndings } from '../../ts/eval/ending-passes.js';

const tokens = (most: number) => fc.array(fc.nat(1), { minLength: 1, maxLength: most, size: 'max' });

const PLAIN = { pageBytes: 1, statePages: 0, windows: [Infinity] };

it.each([0, 1])(
  'predicts each token once, from exactly its own context, with %i pages of state',
  (statePages) => {
    const question = fc.tuple(fc.boolean(), tokens(12), fc.array(tokens(70), { minLength: 1, maxLength: 4 }));
    fc.assert(
      fc.property(tokens(400), fc.array(question, { minLength: 1, maxLength: 30 }), (examples, questions) => {
        const endings = questions.flatMap(([isLong, own, choices]) => {
          const context = Int32Array.from(isLong ? [...examples, ...own] : own);
          return choices.map((choice) => ({ context, tokens: Int32Array.from(choice) }));
        });
        const plan = planEndings(endings, { ...PLAIN, statePages });
        // A recurrent state stands for all the tokens that it has read.
        const states = new Map<number, number[]>();
        const cache = new Int32Array(32 * plan.pages).fill(-1);
        const predicted = endings.map(() => []);
        let computed = 0;
        for (const pieces of plan.passes) {
          const pages = pieces.flatMap((piece) => [...piece.pages, ...(piece.saveTo ?? [])]);
          expect(new Set(pages).size).toBe(pages.length);
          const before = computed;
          for (const {
            ending,
            tokens: inputs,
            position,
            pages: own,
            outputs,
            targets,
            saveTo,
            restoreFrom,
          } of pieces) {
            const slot = (at: number) => 32 * own[statePages + (at >> 5)] + (at % 32);
            Array.from(inputs).forEach((token, at) => (cache[slot(position + at)] = token));
            const held = Array.from({ length: position + inputs.length }, (_, at) => cache[slot(at)]);
            if (statePages > 0) {
              states.set(own[0], [
                ...(position > 0 ? states.get((restoreFrom ?? own)[0])! : []),
                ...Array.from(inputs),
              ]);
              if (saveTo) states.set(saveTo[0], states.get(own[0])!);
              expect(states.get(own[0])!.join('')).toBe(held.join(''));
            }
            predicted[ending].push(...targets);
            computed += inputs.length;
            expect(outputs).toBeLessThanOrEqual(inputs.length);
            if (outputs > 0)
              expect(held.join('')).toBe(
                [...endings[ending].context, ...predicted[ending].slice(0, -1)].join(''),
              );
          }
          expect(computed - before).toBeLessThanOrEqual(256);
        }
        expect(predicted).toEqual(endings.map((ending) => [...ending.tokens]));
        expect(computed).toBe(plan.tokens);
      }),
      { seed: 1, numRuns: statePages ? 10 : 40 },
    );
  },
);

it('computes examples that all questions share once, wherever the questions stand', () => {
  const endings = [3, 1, 4, 2, 5].flatMap((own) => {
    const context = Int32Array.of(...Array(1000).fill(own % 2), own, own);
    return [7, 8, 9].map((choice) => ({ context, tokens: Int32Array.of(choice, choice) }));
  });
  // Two sets of examples. Each question adds a token, and each choice its context's last token and its own first.
  expect(planEndings(endings, PLAIN).tokens).toBe(2 * 1000 + 5 + 15 * 2);
});

it('fills its passes with questions that share nothing', () => {
  const endings = Array.from({ length: 400 }, (_, own) => new Int32Array(60).fill(own)).flatMap((context) =>
    [1, 2, 3, 4].map((choice) => ({ context, tokens: new Int32Array(25).fill(choice) })),
  );
  const { tokens: computed, passes } = planEndings(endings, PLAIN);
  expect(computed).toBe(400 * (59 + 4 * 25));
  expect(computed / [...passes].length).toBeGreaterThan(240);
});
