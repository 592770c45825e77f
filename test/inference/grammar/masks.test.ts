import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Automaton, DEAD } from '../../../ts/inference/grammar/automaton.js';
import { inUtf8 } from '../../../ts/inference/grammar/characters.js';
import { RuleBudget } from '../../../ts/inference/grammar/expression.js';
import { Masker, Matcher } from '../../../ts/inference/grammar/matcher.js';
import { regexGrammar } from '../../../ts/inference/grammar/regex.js';
import { TokenTree } from '../../../ts/inference/grammar/token-tree.js';

const automatonOf = (source: string) =>
  new Automaton(regexGrammar([source], { name: 'regex', spell: inUtf8, budget: new RuleBudget() }));
const tokensIn = (mask: Int32Array) =>
  [...Array(32 * mask.length).keys()].filter((token) => (mask[token >> 5] >> token) & 1);

it('allows the tokens that trying each one would', () => {
  const spellings = fc.array(fc.string({ unit: fc.constantFrom('a', 'b', '\xc3', '\xa9'), maxLength: 4 }), {
    maxLength: 90,
    size: 'max',
  });
  const property = fc.property(spellings, fc.constantFrom('', 'a', 'ab', 'ab\xc3'), (given, start) => {
    const automaton = automatonOf('(ab|é){1,3}a?');
    const state = automaton.after(automaton.start, Buffer.from(start, 'latin1'));
    const mask = new TokenTree(['', ...given], [0]).maskAt(automaton, state);
    const allowed = given.flatMap((own, at) =>
      own && automaton.after(state, Buffer.from(own, 'latin1')) !== DEAD ? [at + 1] : [],
    );
    expect(tokensIn(mask)).toEqual([...(start === 'ab' ? [0] : []), ...allowed]);
  });
  fc.assert(property, { seed: 1 });
});

it('shares one mask among the counts that are far from their bounds, and gives each its own near them', () => {
  const tree = new TokenTree(['', 'a', 'aa', 'aaa', 'b', 'ab', 'aab', 'ba'], [0]);
  const masker = new Masker(automatonOf('(a{9,20}b){2,9}'), tree);
  const masks = new Set();
  let state = masker.automaton.start;
  for (const letter of `${'a'.repeat(20)}b`.repeat(9)) {
    state = masker.after(state, letter === 'a' ? 1 : 4);
    masks.add(masker.maskAt(state));
    expect(masker.maskAt(state)).toEqual(tree.maskAt(masker.automaton, state));
  }
  expect(masks.size).toBeLessThan(90);
});

it('follows a draft as far as it is allowed, without moving', () => {
  const matcher = new Matcher(new Masker(automatonOf('abb'), new TokenTree(['', 'a', 'b'], [0])));
  expect(matcher.masks([1, 2, 1, 2]).map(tokensIn)).toEqual([[1], [2], [2]]);
  matcher.accept(1);
  expect(matcher.masks([2, 2, 0]).map(tokensIn)).toEqual([[2], [2], [0]]);
});

it('keeps its place when its automaton outgrows its memory and starts again', () => {
  const masker = new Masker(automatonOf('a{30000}'), new TokenTree(['', 'a'.repeat(100)], [0]));
  const matcher = new Matcher(masker);
  for (let count = 0; count < 299; count++) matcher.accept(1);
  expect([masker.isOvergrown, matcher.masks([1]).map(tokensIn)]).toEqual([true, [[1], [0]]]);
});

it('says so when no token fits, or the grammar is too ambiguous', () => {
  const masksOf = (source: string) => () =>
    new Matcher(new Masker(automatonOf(source), new TokenTree(['', 'a'], [0]))).masks();
  expect(masksOf('b')).toThrow('no token');
  expect(masksOf('((a?){2000}){2000}')).toThrow('too complex');
});
