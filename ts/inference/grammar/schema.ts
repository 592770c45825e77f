// From a JSON Schema to a grammar. Every text of the grammar fits the schema, but not every value that fits has a text.
//
// A value must fit a list of schemas at once. `anyOf` and `oneOf` fork the list, until only plain keywords are left.
import {
  choice,
  EMPTY,
  type Expression,
  literal,
  NOTHING,
  optional,
  repeat,
  type RuleBudget,
  sequence,
} from './expression.js';
import { bracketed, constantGrammar, JSON_NOTATION, type Notation, quoted } from './notation.js';
import { ObjectShape } from './objects.js';
import { fitsNumber, numbersOf, stringGrammar, stringTest } from './scalars.js';
import {
  allows,
  allowsAll,
  constantsOf,
  type Keywords,
  KEYWORDS_OF,
  membership,
  type Schema,
  SchemaReader,
  type Type,
  typeOf,
  TYPES,
  unenforceable,
  valuesOf,
} from './schema-reader.js';

/** A schema that a value must not fit. */
interface Rival {
  keyword: 'oneOf' | 'not';
  parts: Keywords[];
}

/** The options taken so far, by the list that each was taken from. */
type Forks = ReadonlyMap<readonly Schema[], { index: number; isExclusive: boolean }>;

function mayOverlap({ keyword }: Rival): Error {
  return unenforceable(keyword, keyword === 'oneOf' ? 'whose options may overlap; anyOf allows that' : '');
}

const uses = (parts: readonly Keywords[], type: Type): (keyof Keywords)[] =>
  KEYWORDS_OF[type].filter((keyword) => valuesOf(parts, keyword).length > 0);

class SchemaCompiler {
  readonly #rules = new Map<Notation, Map<string, Expression>>();

  constructor(
    private readonly reader: SchemaReader,
    private readonly budget: RuleBudget,
  ) {}

  valueOf(schemas: readonly Schema[], notation: Notation): Expression {
    const rules = this.#rules.get(notation) ?? new Map<string, Expression>();
    this.#rules.set(notation, rules);
    const parts = this.reader.partsOf(schemas);
    const key = parts.map(({ id }) => id).join();
    if (!rules.has(key)) {
      const rule = choice();
      rules.set(key, rule);
      rule.options.push(this.#fork(schemas, new Map(), notation));
    }
    return rules.get(key)!;
  }

  #fork(schemas: readonly Schema[], forks: Forks, notation: Notation): Expression {
    const parts = this.reader.partsOf([
      ...schemas,
      ...[...forks].map(([options, { index }]) => options[index]!),
    ]);
    this.budget.spend(1 + parts.length);
    for (const keyword of ['anyOf', 'oneOf'] as const) {
      const options = valuesOf(parts, keyword).find((list) => !forks.has(list));
      if (!options) continue;
      const taking = (index: number): Forks =>
        new Map(forks).set(options, { index, isExclusive: keyword === 'oneOf' });
      return choice(options.map((_, index) => this.#fork(schemas, taking(index), notation)));
    }
    const rivalOf = (keyword: Rival['keyword'], schema: Schema): Rival => ({
      keyword,
      parts: this.reader.partsOf([schema]),
    });
    const rivals = [
      ...valuesOf(parts, 'not').map((schema) => rivalOf('not', schema)),
      ...[...forks].flatMap(([options, { index, isExclusive }]) =>
        isExclusive ? options.toSpliced(index, 1).map((schema) => rivalOf('oneOf', schema)) : [],
      ),
    ];
    this.budget.spend(rivals.length);
    if (rivals.some((rival) => rival.parts.every(allowsAll))) return NOTHING;
    const constants = constantsOf(parts);
    if (!constants) return this.#open(parts, rivals, notation);
    this.budget.spend(constants.length);
    return choice(this.#fitting(constants, parts, rivals).map((value) => constantGrammar(value, notation)));
  }

  #fitting(constants: readonly unknown[], parts: readonly Keywords[], rivals: readonly Rival[]): unknown[] {
    /** Undefined where it takes more than the keywords of strings and numbers to tell. */
    const testOf = (all: readonly Keywords[]): ((value: unknown) => boolean | undefined) => {
      const listed = constantsOf(all);
      const isListed = listed ? membership(listed) : (): boolean => true;
      let fitsString: ((text: string) => boolean) | undefined;
      return (value) => {
        const type = typeOf(value);
        if (!isListed(value) || !all.every((part) => allows(part, type))) return false;
        if (typeof value === 'string') return (fitsString ??= stringTest(all, this.budget))(value);
        if (typeof value === 'number') return fitsNumber(all, value);
        return uses(all, type).length === 0 || undefined;
      };
    };
    const fits = testOf(parts);
    let kept = constants.filter((value) => {
      if (fits(value) === undefined)
        throw unenforceable(uses(parts, typeOf(value))[0]!, 'beside enum or const');
      return fits(value);
    });
    for (const rival of rivals) {
      const fitsRival = testOf(rival.parts);
      const isPlain = rival.parts.every(({ anyOf, oneOf, not }) => (anyOf ?? oneOf ?? not) === undefined);
      kept = kept.filter((value) => {
        if (fitsRival(value) === false) return true;
        if (!isPlain || fitsRival(value) === undefined) throw mayOverlap(rival);
        return false;
      });
    }
    return kept;
  }

  /** Where no type is stated, the keywords show which is meant. */
  #open(parts: readonly Keywords[], rivals: readonly Rival[], notation: Notation): Expression {
    const allowed = TYPES.filter((type) => parts.every((part) => allows(part, type)));
    const meant =
      valuesOf(parts, 'type').length > 0 ? [] : allowed.filter((type) => uses(parts, type).length > 0);
    const types = meant.length > 0 ? meant : allowed;
    const options = types.map((type): Expression => {
      if (type === 'integer' && types.includes('number')) return NOTHING;
      const close = rivals.filter((rival) => {
        const kinds: Type[] = type === 'number' ? [type, 'integer'] : [type];
        const listed = constantsOf(rival.parts)?.map(typeOf);
        return kinds.some(
          (kind) => rival.parts.every((part) => allows(part, kind)) && listed?.includes(kind) !== false,
        );
      });
      if (type === 'object') return this.#object(parts, close, notation);
      if (type === 'null' || type === 'boolean') {
        const values = this.#fitting(type === 'null' ? [null] : [true, false], parts, close);
        return choice(values.map((value) => literal(String(value))));
      }
      if (close[0]) throw mayOverlap(close[0]);
      if (type === 'array') return this.#array(parts, notation);
      if (type === 'string')
        return quoted(notation.string, stringGrammar(parts, notation.string, this.budget));
      return numbersOf(parts, type === 'integer', this.budget);
    });
    return choice(options);
  }

  #object(parts: readonly Keywords[], rivals: readonly Rival[], notation: Notation): Expression {
    const { reader, budget } = this;
    const shape = new ObjectShape(parts, reader, budget);
    for (const rival of rivals) {
      const other = new ObjectShape(rival.parts, reader, budget);
      const tellsApart = (name: string): boolean => {
        const [own, theirs] = [reader.partsOf(shape.schemasOf(name)), reader.partsOf(other.schemasOf(name))];
        const both = [...own, ...theirs];
        return (
          constantsOf(both)?.length === 0 || !TYPES.some((type) => both.every((part) => allows(part, type)))
        );
      };
      if ([...shape.required, ...other.required].some(tellsApart)) continue;
      // Leaving out a member that the rival needs also rules it out.
      const needed = [...other.required].filter((name) => !shape.required.has(name));
      if (needed.length === 0) throw mayOverlap(rival);
      if (needed.every((name) => shape.names.has(name))) shape.names.delete(needed[0]!);
      shape.hasOthers = false;
    }
    return shape.grammar(notation, (schemas) => this.valueOf(schemas, notation.inner ?? notation));
  }

  #array(parts: readonly Keywords[], notation: Notation): Expression {
    const { comma, inner = notation } = notation;
    const [least, most] = [
      Math.max(0, ...valuesOf(parts, 'minItems')),
      Math.min(...valuesOf(parts, 'maxItems')),
    ];
    if (most > 1 && valuesOf(parts, 'uniqueItems').includes(true)) throw unenforceable('uniqueItems');
    const lists = parts.map(({ items = true, prefixItems = [], additionalItems = true }) =>
      Array.isArray(items)
        ? { first: items, others: additionalItems }
        : { first: prefixItems, others: items },
    );
    const itemAt = (index: number): Expression =>
      this.valueOf(
        lists.map(({ first, others }) => first[index] ?? others),
        inner,
      );
    const fixed = Math.min(most, Math.max(1, ...lists.map(({ first }) => first.length)));
    let rest = repeat(sequence(comma, itemAt(fixed)), Math.max(0, least - fixed), most - fixed);
    for (let index = fixed - 1; index >= 0; index--) {
      const more = sequence(index > 0 ? comma : EMPTY, itemAt(index), rest);
      rest = index > 0 && index >= least ? optional(more) : more;
    }
    return least > most ? NOTHING : bracketed(notation, ['[', ']'], most > 0 ? rest : NOTHING, least === 0);
  }
}

/** `also` is a second schema to fit, without references. */
export function schemaGrammar(
  schema: Schema,
  budget: RuleBudget,
  notation = JSON_NOTATION,
  also: Schema = true,
): Expression {
  return new SchemaCompiler(new SchemaReader(schema), budget).valueOf([schema, also], notation);
}
