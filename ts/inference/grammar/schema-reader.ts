// Reads a JSON Schema: checks its keywords, and follows `$ref` and `allOf` to the plain schemas that a value must fit.
import { unescape } from 'node:querystring';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { LowbitError } from '../../common/errors.js';
import { excerpt, isRecord } from '../../io/json.js';

export const TYPES = ['object', 'array', 'string', 'number', 'integer', 'boolean', 'null'] as const;

/** `number` stands for the numbers that need not be whole. */
export type Type = (typeof TYPES)[number];

export type Schema = boolean | Record<string, unknown>;

const schema = z.custom<Schema>(
  (value) => typeof value === 'boolean' || isRecord(value),
  'Expected a schema',
);
const schemas = z.array(schema);
const schemasByName = z.custom<Record<string, Schema>>(isRecord, 'Expected an object');
const count = z.number().min(0).multipleOf(1);
const exclusive = z.union([z.number(), z.boolean()]);

/** Those of drafts 4 to 2020-12 that are enforced. */
const KEYWORDS = z
  .object({
    $ref: z.string(),
    allOf: schemas,
    anyOf: schemas,
    oneOf: schemas,
    not: schema,
    type: z.union([z.enum(TYPES), z.array(z.enum(TYPES))]),
    enum: z.array(z.unknown()),
    const: z.unknown(),
    minimum: z.number(),
    maximum: z.number(),
    exclusiveMinimum: exclusive,
    exclusiveMaximum: exclusive,
    multipleOf: z.number(),
    minLength: count,
    maxLength: count,
    pattern: z.string(),
    format: z.string(),
    items: z.union([schema, schemas]),
    prefixItems: schemas,
    additionalItems: schema,
    minItems: count,
    maxItems: count,
    uniqueItems: z.boolean(),
    properties: schemasByName,
    patternProperties: schemasByName,
    additionalProperties: schema,
    propertyNames: schema,
    required: z.array(z.string()),
    minProperties: count,
    maxProperties: count,
  })
  .partial();

export type Keywords = z.infer<typeof KEYWORDS> & { id: number };

const UNENFORCED =
  `if contains dependencies dependentRequired dependentSchemas unevaluatedItems unevaluatedProperties $dynamicRef
  $recursiveRef formatMinimum formatMaximum formatExclusiveMinimum formatExclusiveMaximum extends disallow
  divisibleBy`.split(/\s+/);

const NUMBER_KEYWORDS = ['minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'multipleOf'] as const;

/** The keywords that apply to each type. */
export const KEYWORDS_OF: Record<Type, readonly (keyof Keywords)[]> = {
  object: [
    'properties',
    'patternProperties',
    'additionalProperties',
    'propertyNames',
    'required',
    'minProperties',
    'maxProperties',
  ],
  array: ['items', 'prefixItems', 'minItems', 'maxItems', 'uniqueItems'],
  string: ['minLength', 'maxLength', 'pattern', 'format'],
  number: NUMBER_KEYWORDS,
  integer: NUMBER_KEYWORDS,
  boolean: [],
  null: [],
};

export function unenforceable(keyword: string, reason = ''): LowbitError {
  return new LowbitError(
    'INVALID_ARGUMENT',
    `Cannot enforce the schema's keyword "${keyword}"${reason && ` ${reason}`}.`,
  );
}

export function typeOf(value: unknown): Type {
  if (typeof value === 'number') return Number.isInteger(value) ? 'integer' : 'number';
  return value === null ? 'null' : Array.isArray(value) ? 'array' : (typeof value as Type);
}

export function allows({ type = [...TYPES] }: Keywords, wanted: Type): boolean {
  return [type].flat().some((own) => own === wanted || (own === 'number' && wanted === 'integer'));
}

export function allowsAll({ id: _id, ...keywords }: Keywords): boolean {
  return Object.keys(keywords).length === 0;
}

export function membership(values: readonly unknown[]): (value: unknown) => boolean {
  const [plain, others] = [new Set(values), values.filter((value) => typeof value === 'object')];
  return (value) =>
    plain.has(value) ||
    (typeof value === 'object' && others.some((other) => isDeepStrictEqual(other, value)));
}

/** The values that `enum` and `const` leave, if there is either. */
export function constantsOf(parts: readonly Keywords[]): unknown[] | undefined {
  const lists = parts.flatMap((part) => [
    ...(part.enum ? [part.enum] : []),
    ...(part.const === undefined ? [] : [[part.const]]),
  ]);
  return lists.length === 0 ? undefined : lists.reduce((kept, list) => kept.filter(membership(list)));
}

export function valuesOf<Name extends keyof Keywords>(
  parts: readonly Keywords[],
  name: Name,
): NonNullable<Keywords[Name]>[] {
  return parts.map((part) => part[name]).filter((value) => value !== undefined && value !== null);
}

const NEVER: Schema = { enum: [] };

export class SchemaReader {
  readonly #known = new Map<object, Keywords>();

  constructor(private readonly root: Schema) {}

  /** Each schema that a value must fit to fit all of these, once. */
  partsOf(all: readonly Schema[]): Keywords[] {
    const found = new Set(all);
    const parts: Keywords[] = [];
    for (const one of found) {
      if (one === true) continue;
      const part = this.#keywordsOf(one === false ? NEVER : one);
      parts.push(part);
      if (part.$ref !== undefined) found.add(this.#resolve(part.$ref));
      for (const other of part.allOf ?? []) found.add(other);
    }
    return parts;
  }

  #keywordsOf(source: unknown): Keywords {
    if (!isRecord(source))
      throw new LowbitError('INVALID_ARGUMENT', `Expected a schema, but got ${excerpt(source)}.`);
    if (!this.#known.has(source)) {
      const refused = UNENFORCED.find((keyword) => keyword in source);
      if (refused) throw unenforceable(refused);
      const { data, error } = KEYWORDS.safeParse(source);
      if (error) {
        const keyword = String(error.issues[0]!.path[0]);
        throw new LowbitError(
          'INVALID_ARGUMENT',
          `The schema's keyword "${keyword}" cannot be ${excerpt(source[keyword])}.`,
        );
      }
      this.#known.set(source, { ...data, id: this.#known.size });
    }
    return this.#known.get(source)!;
  }

  #resolve(reference: string): Schema {
    const [document, pointer = ''] = reference.split('#') as [string, string?];
    const ownId = isRecord(this.root) ? String(this.root.$id ?? this.root.id).replace(/#$/, '') : '';
    let target: unknown =
      (document === '' || document === ownId) && /^(\/|$)/.test(pointer) ? this.root : undefined;
    for (const step of pointer.split('/').slice(1)) {
      const key = unescape(step).replaceAll('~1', '/').replaceAll('~0', '~');
      target = target instanceof Object && Object.hasOwn(target, key) ? Reflect.get(target, key) : undefined;
    }
    if (target === undefined)
      throw unenforceable('$ref', `to ${excerpt(reference)}, which is not a path in the schema`);
    return target as Schema;
  }
}
