// Against JavaScript's own engine.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { inJson, inUtf8 } from '../../../ts/inference/grammar/characters.js';
import { RuleBudget, textWithout } from '../../../ts/inference/grammar/expression.js';
import { regexGrammar } from '../../../ts/inference/grammar/regex.js';
import { matcherOf, textsOf } from '../../support/grammars.js';

const grammarOf = (source: string, settings = {}, lengths?) =>
  regexGrammar([source], { name: 'regex', spell: inUtf8, budget: new RuleBudget(), ...settings }, lengths);

const { pattern: patterns } = fc.letrec<any>((tie) => ({
  atom: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(
      'a',
      'b',
      'é',
      '😀',
      '.',
      '\\d',
      '\\W',
      '\\s',
      '[ab]',
      '[^a]',
      '[a-é]',
      '[^\\d😀]',
      '\\p{Lu}',
      '"',
      '\\n',
    ),
    tie('pattern').map((inside) => `(${inside})`),
  ),
  term: fc
    .tuple(tie('atom'), fc.constantFrom('', '', '*', '+', '?', '{2}', '{0,2}', '{2,}', '*?'))
    .map((parts) => parts.join('')),
  pattern: fc
    .array(fc.array(tie('term'), { maxLength: 3 }), { minLength: 1, maxLength: 2 })
    .map((options) => options.map((terms) => terms.join('')).join('|')),
}));
/** Lengths and lookaheads need a deterministic automaton, which for a wild pattern is past the limits. */
const shortPatterns = patterns.filter((source) => source.length < 30);
const texts = fc.array(fc.string({ unit: fc.constantFrom(...'aabé😀1 \n"Z'), maxLength: 5 }), {
  minLength: 30,
  maxLength: 30,
});

it('matches the same whole texts, and has no dead ends', () => {
  const property = fc.property(patterns, texts, (source, given) => {
    const [grammar, expected] = [grammarOf(source), new RegExp(`^(${source})$`, 'u')];
    const all = [...given, ...textsOf(grammar, 3, 12)];
    expect(all.filter(matcherOf(grammar))).toEqual(all.filter((text) => expected.test(text)));
  });
  fc.assert(property, { seed: 1, numRuns: 60 });
});

it('searches inside JSON strings of given lengths', () => {
  const edges = fc.constantFrom(['', ''], ['^', ''], ['', '$'], ['^', '$'], ['(^|b)', '($|a)']);
  const property = fc.property(
    shortPatterns,
    edges,
    fc.nat(3),
    fc.constantFrom(0, 1, 3, Infinity),
    texts,
    (inside, [start, end], least, more, given) => {
      const source = start + inside + end;
      const matches = matcherOf(grammarOf(source, { spell: inJson, searches: true }, [least, least + more]));
      const fits = (text: string) =>
        new RegExp(source, 'u').test(text) && [...text].length >= least && [...text].length <= least + more;
      expect(given.filter((text) => matches(JSON.stringify(text).slice(1, -1)))).toEqual(given.filter(fits));
    },
  );
  fc.assert(property, { seed: 2, numRuns: 80 });
});

it('looks ahead from the start', () => {
  const property = fc.property(
    shortPatterns,
    shortPatterns,
    shortPatterns,
    texts,
    (wanted, barred, rest, given) => {
      const source = `^(?=${wanted})(?!(${barred})$)(${rest}|.{2})$`;
      expect(given.filter(matcherOf(grammarOf(source)))).toEqual(
        given.filter((text) => new RegExp(source, 'u').test(text)),
      );
    },
  );
  fc.assert(property, { seed: 5, numRuns: 40 });
});

it('spells any range of characters', () => {
  const points = fc.oneof(
    fc.nat(0x10ffff),
    fc.constantFrom(0x7f, 0x80, 0x7ff, 0x800, 0xd7ff, 0xe000, 0xffff, 0x10000, 0x10ffff),
  );
  const property = fc.property(points, points, fc.array(points), (a, b, others) => {
    const [low, high] = [Math.min(a, b), Math.max(a, b)];
    const matches = matcherOf(inUtf8([[low, high]]));
    for (const point of [low - 1, low, high, high + 1, ...others].filter(
      (one) => one >= 0 && one <= 0x10ffff && one >> 11 !== 27,
    ))
      expect(matches(String.fromCodePoint(point))).toBe(point >= low && point <= high);
  });
  fc.assert(property, { seed: 3 });
});

it('finds a marker that overlaps itself', () => {
  const matches = matcherOf(textWithout('abab<'));
  fc.assert(
    fc.property(
      fc.string({ unit: fc.constantFrom('ab', 'a', 'b', '<', 'é') }),
      (text) => matches(text) === !text.includes('abab<'),
    ),
    { seed: 4, numRuns: 1000 },
  );
});

it.each([
  ['a(?=b)', '(?=b)'],
  ['(a)\\1', '\\\\1'],
  ['\\bword', '\\\\b'],
  ['a^b', '^'],
  ['(a', 'Cannot read regex'],
  ['\\Aa', 'Cannot read regex'],
])('refuses %s', (source, part) => expect(() => grammarOf(source)).toThrow(part));

it('takes the needless escapes of other languages', () => {
  expect(['a-b_', 'ab'].map(matcherOf(grammarOf('a\\-b\\_')))).toEqual([true, false]);
});
