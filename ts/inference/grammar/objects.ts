// The objects that some schemas allow. Declared members come in their order, and any others after them.
import { ANY_CHARACTER, setOf, without } from './characters.js';
import {
  choice,
  EMPTY,
  type Expression,
  NOTHING,
  optional,
  repeat,
  type RuleBudget,
  sequence,
} from './expression.js';
import { bracketed, type Notation, quoted, type StringStyle } from './notation.js';
import { patternTest, stringGrammar, stringTest } from './scalars.js';
import {
  constantsOf,
  type Keywords,
  type Schema,
  type SchemaReader,
  unenforceable,
  valuesOf,
} from './schema-reader.js';

/** Any name but these: one that leaves their tree of prefixes, or stops short of a name. */
function nameBesides(names: readonly string[], style: StringStyle, budget: RuleBudget): Expression {
  const rest = repeat(style.spell(ANY_CHARACTER));
  const from = (group: readonly string[][], depth: number): Expression => {
    const byLetter = new Map<string, string[][]>();
    budget.spend(group.length);
    for (const name of group.filter(({ length }) => length > depth)) {
      if (!byLetter.has(name[depth]!)) byLetter.set(name[depth]!, []);
      byLetter.get(name[depth]!)!.push(name);
    }
    return choice([
      depth === 0 || group.some(({ length }) => length === depth) ? NOTHING : EMPTY,
      sequence(style.spell(without(ANY_CHARACTER, setOf(byLetter.keys()))), rest),
      ...[...byLetter].map(([letter, own]) => sequence(style.spell(setOf([letter])), from(own, depth + 1))),
    ]);
  };
  return from(
    names.map((name) => [...name]),
    0,
  );
}

export class ObjectShape {
  readonly required: ReadonlySet<string>;
  /** Those that may be written. */
  readonly names: Set<string>;
  /** Whether others may follow. Beside declared members, the schema has to ask for them. */
  hasOthers: boolean;
  readonly #patterns: Map<string, (name: string) => boolean>;

  constructor(
    private readonly parts: readonly Keywords[],
    private readonly reader: SchemaReader,
    private readonly budget: RuleBudget,
  ) {
    const declared = valuesOf(parts, 'properties');
    this.required = new Set(valuesOf(parts, 'required').flat());
    this.names = new Set([...declared.flatMap(Object.keys), ...this.required]);
    budget.spend(this.names.size * parts.length);
    const patterns = valuesOf(parts, 'patternProperties').flatMap(Object.keys);
    this.#patterns = new Map(patterns.map((pattern) => [pattern, patternTest(pattern, budget)]));
    const others = valuesOf(parts, 'additionalProperties');
    this.hasOthers = declared.length === 0 || others.length > 0 || patterns.length > 0;
  }

  /** What a member's value must fit. */
  schemasOf(name: string): Schema[] {
    return this.parts.flatMap(({ properties = {}, patternProperties = {}, additionalProperties = true }) => {
      const matching = Object.entries(patternProperties).filter(([pattern]) =>
        this.#patterns.get(pattern)!(name),
      );
      const own = [
        ...(Object.hasOwn(properties, name) ? [properties[name]!] : []),
        ...matching.map(([, one]) => one),
      ];
      return own.length > 0 ? own : [additionalProperties];
    });
  }

  grammar(notation: Notation, valueOf: (schemas: Schema[]) => Expression): Expression {
    const { parts, required, budget } = this;
    const { key, comma } = notation;
    const naming = this.reader.partsOf(valuesOf(parts, 'propertyNames'));
    if (naming.some(({ anyOf, oneOf, not }) => anyOf ?? oneOf ?? not !== undefined))
      throw unenforceable('propertyNames');
    const [listed, isLegal] = [
      constantsOf(naming)?.filter((name) => typeof name === 'string'),
      stringTest(naming, budget),
    ];
    const names = [...new Set([...this.names, ...(this.hasOthers ? (listed ?? []) : [])])];
    if (notation.sorts) names.sort((a, b) => (a.toLowerCase() < b.toLowerCase() ? -1 : 1));
    const [least, most] = [
      Math.max(0, ...valuesOf(parts, 'minProperties')),
      Math.min(...valuesOf(parts, 'maxProperties')),
    ];
    if (least > Math.max(1, required.size)) throw unenforceable('minProperties');
    if (most < names.length) throw unenforceable('maxProperties');

    const other = this.hasOthers && !listed ? this.#otherMember(notation, naming, valueOf) : NOTHING;
    const room = most - names.length;
    let rest = repeat(sequence(comma, other), 0, room);
    let first = sequence(other, repeat(sequence(comma, other), 0, room - 1));
    for (const name of names.toReversed()) {
      const value =
        isLegal(name) && listed?.includes(name) !== false ? valueOf(this.schemasOf(name)) : NOTHING;
      const member = notation.member(quoted(key, key.escape(name)), value);
      first = required.has(name) ? sequence(member, rest) : choice([sequence(member, rest), first]);
      rest = sequence(required.has(name) ? sequence(comma, member) : optional(sequence(comma, member)), rest);
    }
    return bracketed(notation, notation.braces, first, required.size === 0 && least === 0);
  }

  /**
   * A name that a pattern or `propertyNames` shapes might also be a declared one, or match another pattern, whose schema
   * would then apply too. So such members are written only where neither can happen.
   */
  #otherMember(
    notation: Notation,
    naming: Keywords[],
    valueOf: (schemas: Schema[]) => Expression,
  ): Expression {
    const { parts, budget, reader } = this;
    const { key } = notation;
    const declared = valuesOf(parts, 'properties').flatMap(Object.keys);
    const [pattern, another] = this.#patterns.keys();
    const schemas = parts.map(({ patternProperties = {}, additionalProperties = true }) =>
      pattern !== undefined && Object.hasOwn(patternProperties, pattern)
        ? patternProperties[pattern]!
        : additionalProperties,
    );
    if (another !== undefined && declared.length === 0)
      throw unenforceable('patternProperties', 'with several patterns');
    if (another !== undefined || schemas.includes(false)) return NOTHING;
    const shaping = [...naming, ...reader.partsOf(pattern === undefined ? [] : [{ pattern }])];
    const name = stringGrammar(shaping, key, budget);
    if (declared.length === 0) return notation.member(quoted(key, name), valueOf(schemas));
    if (name === key.anyText)
      return notation.member(quoted(key, nameBesides(declared, key, budget)), valueOf(schemas));
    return declared.some(stringTest(shaping, budget))
      ? NOTHING
      : notation.member(quoted(key, name), valueOf(schemas));
  }
}
