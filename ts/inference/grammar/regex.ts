// JavaScript's regular expressions, as far as they are regular.
import { type AST, RegExpParser } from '@eslint-community/regexpp';
import { LowbitError, messageOf } from '../../common/errors.js';
import { excerpt } from '../../io/json.js';
import { ANY_CHARACTER, type CharacterSet, complement, setOf, type Spelling, union } from './characters.js';
import {
  choice,
  EMPTY,
  type Expression,
  repeat,
  type RuleBudget,
  sequence,
  tooComplex,
} from './expression.js';
import { type Condition, intersection, type Lengths } from './intersection.js';

const LONGEST_PATTERN = 2 ** 16;
/** Finding a property's characters takes a pass over all of Unicode. */
const RULES_OF_PROPERTY = 1000;

export interface RegexSettings {
  /** What the user calls it. */
  name: string;
  spell: Spelling;
  budget: RuleBudget;
  /** Whether it may match any part of the text, as in JSON Schema. */
  searches?: boolean;
  dotAll?: boolean;
}

/** What may stand at one end of a part: any text, no text, or the rest of the pattern, which rules out an anchor. */
type Edge = 'open' | 'closed' | 'inside';

const escapeSets = new Map<string, CharacterSet>();

/** Of `\d`, `\p{L}` and their like, by the engine's own tables. */
function setOfEscape(source: string): CharacterSet {
  if (!escapeSets.has(source)) {
    const pattern = new RegExp(source, 'u');
    const ranges: [number, number][] = [];
    const last = source.length > 2 ? 0x10ffff : 0xffff;
    for (let point = 0; point <= last; point++) {
      if (!pattern.test(String.fromCodePoint(point))) continue;
      if (ranges.at(-1)?.[1] === point - 1) ranges.at(-1)![1] = point;
      else ranges.push([point, point]);
    }
    escapeSets.set(source, ranges);
  }
  return escapeSets.get(source)!;
}

function parse(source: string, name: string): AST.Pattern {
  if (source.length > LONGEST_PATTERN) throw tooComplex(`${name} has over ${LONGEST_PATTERN} characters`);
  const parser = new RegExpParser({ ecmaVersion: 2022 });
  let failure: unknown;
  // Patterns written for other languages escape signs that the Unicode mode wants bare.
  for (const unicode of /\\[pPAZz]|\[:\w+:\]/.test(source) ? [true] : [true, false]) {
    try {
      return parser.parsePattern(source, 0, source.length, { unicode });
    } catch (error) {
      if (error instanceof RangeError) throw error;
      failure ??= error;
    }
  }
  throw new LowbitError('INVALID_ARGUMENT', `Cannot read ${name}: ${messageOf(failure).slice(-200)}.`);
}

function isLookahead(node: AST.Element | undefined): node is AST.LookaheadAssertion {
  return node?.type === 'Assertion' && node.kind === 'lookahead';
}

function conditionsOf(source: string, settings: RegexSettings): Condition[] {
  const { name, spell, budget } = settings;
  const refuse = ({ raw }: AST.Node): never => {
    throw new LowbitError('INVALID_ARGUMENT', `Cannot enforce ${excerpt(raw)} in ${name}.`);
  };
  const character = (set: CharacterSet): Expression => {
    budget.spend(set.length);
    return { kind: 'character', set, spelling: spell(set) };
  };
  const anyText = repeat(character(ANY_CHARACTER));

  const charactersOf = (node: AST.Node): CharacterSet => {
    if (node.type === 'Character') return [[node.value, node.value]];
    if (node.type === 'CharacterClassRange') return [[node.min.value, node.max.value]];
    if (node.type === 'CharacterSet' && node.kind === 'any')
      return settings.dotAll ? ANY_CHARACTER : complement(setOf('\n\r\u2028\u2029'));
    if (node.type !== 'CharacterSet' && node.type !== 'CharacterClass') return refuse(node);
    if (node.type === 'CharacterSet' && node.kind === 'property') budget.spend(RULES_OF_PROPERTY);
    const set =
      node.type === 'CharacterSet'
        ? setOfEscape(`\\${node.raw[1]!.toLowerCase()}${node.raw.slice(2)}`)
        : union(node.elements.flatMap(charactersOf));
    return node.negate ? complement(set) : set;
  };

  const alternativeOf = ({ elements }: AST.Alternative, left: Edge, right: Edge): Expression => {
    let [first, end] = [0, elements.length];
    for (; left !== 'inside' && elements[first]?.raw === '^'; first++) left = 'closed';
    for (; right !== 'inside' && end > first && elements[end - 1]!.raw === '$'; end--) right = 'closed';
    if (first === end) return left === 'open' || right === 'open' ? anyText : EMPTY;
    const items = elements
      .slice(first, end)
      .map((element, at, { length }) =>
        grammarOf(element, at === 0 ? left : 'inside', at === length - 1 ? right : 'inside'),
      );
    return { kind: 'sequence', items };
  };

  const grammarOf = (node: AST.Node, left: Edge, right: Edge): Expression => {
    if (node.type === 'Pattern' || node.type === 'Group' || node.type === 'CapturingGroup')
      return choice(node.alternatives.map((alternative) => alternativeOf(alternative, left, right)));
    const own =
      node.type === 'Quantifier'
        ? repeat(grammarOf(node.element, 'inside', 'inside'), node.min, node.max)
        : character(charactersOf(node));
    return sequence(left === 'open' ? anyText : EMPTY, own, right === 'open' ? anyText : EMPTY);
  };

  const edge = settings.searches ? 'open' : 'closed';
  const pattern = parse(source, name);
  // A lookahead at the very start is one more condition on the whole text.
  const [only, another] = pattern.alternatives as [AST.Alternative, AST.Alternative?];
  const first = Number(only.elements[0]?.raw === '^');
  const ahead: Condition[] = [];
  for (
    let next;
    !another && (first === 1 || edge === 'closed') && isLookahead((next = only.elements[first]));
  ) {
    ahead.push({
      grammar: choice(next.alternatives.map((one) => alternativeOf(one, 'closed', 'open'))),
      isNegated: next.negate,
    });
    only.elements.splice(first, 1);
  }
  return [{ grammar: grammarOf(pattern, edge, edge), isNegated: false }, ...ahead];
}

/** The texts of these lengths that match every one of the patterns. */
export function regexGrammar(
  sources: readonly string[],
  settings: RegexSettings,
  lengths: Lengths = [0, Infinity],
): Expression {
  const conditions = sources.flatMap((source) => conditionsOf(source, settings));
  return intersection(conditions, lengths, settings.spell, settings.budget);
}
