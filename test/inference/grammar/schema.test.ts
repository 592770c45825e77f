// Against Ajv: what the grammar writes must be valid, and the usual valid values must be in the grammar.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { z } from 'zod';
import { Automaton, DEAD } from '../../../ts/inference/grammar/automaton.js';
import { RuleBudget } from '../../../ts/inference/grammar/expression.js';
import { FORMATS } from '../../../ts/inference/grammar/formats.js';
import { schemaGrammar } from '../../../ts/inference/grammar/schema.js';
import { matcherOf, textsOf, validatorOf } from '../../support/grammars.js';

const grammarOf = (schema) => schemaGrammar(schema, new RuleBudget());
const [string, integer] = [{ type: 'string' }, { type: 'integer' }];
const object = (properties, more = {}) => ({ type: 'object', properties, ...more });
const tagged = (kind: string, value) =>
  object({ kind: { const: kind }, value }, { required: ['kind', 'value'] });
const ofZod = (type) => z.toJSONSchema(type, { target: 'draft-7' });

const CASES: [string, any, unknown[]][] = [
  ['anything', true, [null, 1.5e-7, 'a"\\\n😀', [[], { a: {} }]]],
  [
    'optional members',
    object({ a: string, 'b"é': integer, c: true }, { required: ['b"é'] }),
    [{ 'b"é': -3 }, { a: '', 'b"é': 0, c: [] }],
  ],
  [
    'other members',
    object({ a: string, ab: string }, { additionalProperties: integer }),
    [{ a: 'x', abc: 1, b: 2 }, {}],
  ],
  [
    'a dictionary',
    { patternProperties: { '^x\\d$': integer }, minProperties: 1, maxProperties: 2 },
    [{ x1: 1, x2: 2 }],
  ],
  [
    'names',
    { type: 'object', propertyNames: { enum: ['a', 'b'] }, additionalProperties: string },
    [{ b: '' }],
  ],
  [
    'a tuple',
    { prefixItems: [string, integer], items: { type: 'null' }, minItems: 1, maxItems: 4 },
    [['a'], ['a', 1, null]],
  ],
  ['an older tuple', { items: [string, integer], additionalItems: false }, [[], ['a', 1]]],
  ['lengths', { type: 'string', minLength: 2, maxLength: 3 }, ['😀😀', '\n"a']],
  [
    'a pattern with lengths',
    { type: 'string', pattern: '^[a-z]+(-[a-z]+)*$', minLength: 4, maxLength: 6 },
    ['ab-c'],
  ],
  [
    'constants',
    { type: ['string', 'array'], enum: ['a', 'long', 5, [1, { a: 2 }]], maxLength: 2 },
    ['a', [1, { a: 2 }]],
  ],
  [
    'a tree',
    object({ name: string, children: { type: 'array', items: { $ref: '#' } } }, { required: ['name'] }),
    [{ name: '', children: [{ name: 'b' }] }],
  ],
  [
    'escaped references',
    { definitions: { 'a/b c': integer }, items: { $ref: '#/definitions/a~1b%20c' } },
    [[1]],
  ],
  [
    'allOf',
    {
      allOf: [
        object({ a: { minimum: 3 } }),
        object({ a: { type: 'integer', maximum: 4 }, b: string }, { required: ['a'] }),
      ],
    },
    [{ a: 4, b: '' }],
  ],
  [
    'a tagged union',
    { oneOf: [tagged('s', string), tagged('n', integer), string] },
    [{ kind: 'n', value: 1 }, 'a'],
  ],
  [
    'one of two members',
    object({ a: string, b: string }, { oneOf: [{ required: ['a'] }, { required: ['b'] }] }),
    [{ a: '' }, { b: '' }],
  ],
  ['not', { enum: ['a', 'b', 1], not: { const: 'b' } }, ['a', 1]],
  [
    'a member that cannot be',
    object({ a: false, b: { type: 'integer', minimum: 2, maximum: 1 }, c: integer, d: { not: {} } }),
    [{ c: 1 }],
  ],
  [
    "Zod's output",
    ofZod(
      z.object({
        n: z.int().positive(),
        tags: z.record(z.string(), z.boolean()),
        note: z.string().nullable(),
      }),
    ),
    [{ n: 7, tags: { a: true }, note: null }],
  ],
  [
    "Zod's formats",
    ofZod(z.object({ id: z.uuid(), day: z.iso.date(), at: z.iso.datetime(), mail: z.email() })),
    [
      {
        id: '123e4567-e89b-42d3-a456-426614174000',
        day: '2024-02-29',
        at: '2024-01-01T10:00:00Z',
        mail: 'a.b@example.com',
      },
    ],
  ],
  [
    'formats',
    { items: ['date-time', 'email', 'uri', 'ipv6'].map((format) => ({ type: 'string', format })) },
    [['2000-02-29T23:59:59.5+01:00', 'a.b+c@example.co.uk', 'https://example.com:80/a/b?c=d#e', '::1']],
  ],
];

function expectValid(schema, texts: string[]) {
  const validate = validatorOf(schema);
  expect(texts.filter((text) => !validate(JSON.parse(text)))).toEqual([]);
}

it.each(CASES)('%s', (_name, schema, values) => {
  const grammar = grammarOf(schema);
  const texts = textsOf(grammar, 40, 900);
  expect(texts.length).toBeGreaterThan(10);
  const written = values.flatMap((value) => [JSON.stringify(value), JSON.stringify(value, null, 2)]);
  expectValid(schema, [...texts, ...written]);
  expect(written.filter(matcherOf(grammar))).toEqual(written);
});

it.each([...FORMATS.keys()])('the format %s', (format) => {
  const texts = textsOf(grammarOf({ type: 'string', format }), 60);
  expect(texts.length).toBeGreaterThan(20);
  expectValid({ type: 'string', format: format.replace('idn-', '').replace('iri', 'uri') }, texts);
});

it('takes exactly the decimals between two bounds', () => {
  const decimals = fc
    .tuple(fc.integer({ min: -1200, max: 1200 }), fc.nat(3))
    .map(([digits, places]) => Number((digits / 10 ** places).toFixed(places)));
  const bounds = fc.record(
    { minimum: decimals, maximum: decimals, exclusiveMinimum: decimals, exclusiveMaximum: decimals },
    { requiredKeys: [] },
  );
  const property = fc.property(
    fc.constantFrom('integer', 'number'),
    bounds,
    fc.array(decimals, { minLength: 20 }),
    (type, own, others) => {
      const schema = { type, ...own };
      const [grammar, validate] = [grammarOf(schema), validatorOf(schema)];
      const values = [...others, ...Object.values(own)];
      expect(values.filter((value) => matcherOf(grammar)(String(value)))).toEqual(
        values.filter((value) => validate(value)),
      );
      if (new Automaton(grammar).start !== DEAD) expectValid(schema, textsOf(grammar, 3));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 60 });
});

it.each([
  [{ exclusiveMinimum: 0, exclusiveMaximum: 1 }, '0.99999999999999999', '0.999999999999'],
  [{ minimum: 1e-30, maximum: 2e-30 }, '0', `0.${'0'.repeat(29)}15`],
  [{ minimum: 5, exclusiveMinimum: true }, '5', '5.01'],
  [{ minimum: 1e25 }, '9'.repeat(24), '2'.repeat(26)],
  [{ minimum: -Number.MAX_VALUE, maximum: Number.MAX_VALUE }, '-', '-12.5'],
])('under %j, refuses %s and takes %s', (schema, ...texts) => {
  expect(texts.map(matcherOf(grammarOf(schema)))).toEqual([false, true]);
});

it('writes only valid values for any mix of keywords, or refuses by name', () => {
  const names = fc.constantFrom('a', 'b', 'ab');
  const { schema: schemas } = fc.letrec<any>((tie) => {
    const inner = fc.oneof(
      { maxDepth: 2, withCrossShrink: true },
      fc.constantFrom(true, false, string, integer, { const: 'a' }, { enum: [1, 'a', null] }),
      tie('schema'),
    );
    const list = fc.array(inner, { minLength: 1, maxLength: 3 });
    const keyword = fc.oneof(
      ...Object.entries<any>({
        type: fc.constantFrom('object', 'object', 'array', 'string', 'number', ['integer', 'null']),
        properties: fc.dictionary(names, inner, { noNullPrototype: true }),
        patternProperties: fc.dictionary(fc.constantFrom('^a', 'b$'), inner, { noNullPrototype: true }),
        required: fc.uniqueArray(names),
        additionalProperties: inner,
        propertyNames: fc.constantFrom({ maxLength: 1 }, { pattern: '^a' }, { enum: ['a', 'c'] }),
        minProperties: fc.nat(2),
        maxProperties: fc.nat(3),
        items: inner,
        minItems: fc.nat(2),
        maxItems: fc.nat(2),
        minLength: fc.nat(2),
        maximum: fc.nat(2),
        allOf: list,
        anyOf: list,
        oneOf: list,
        not: inner,
      }).map(([key, value]) => fc.tuple(fc.constant(key), value)),
    );
    return { schema: fc.array(keyword, { minLength: 1, maxLength: 4 }).map(Object.fromEntries) };
  });
  let checked = 0;
  const property = fc.property(schemas, (schema) => {
    let grammar;
    try {
      grammar = grammarOf(schema);
    } catch (error) {
      return void expect(error.message).toMatch(/^Cannot enforce the schema's keyword "\w+"/);
    }
    if (new Automaton(grammar).start === DEAD) return;
    checked++;
    expectValid(schema, textsOf(grammar, 6, 80));
  });
  fc.assert(property, { seed: 2, numRuns: Number(process.env.RUNS ?? 200) });
  expect(checked).toBeGreaterThan(100);
});

it.each<[any, string]>([
  [{ type: 'array', uniqueItems: true }, 'uniqueItems'],
  [object({ a: { if: true } }), 'if'],
  [{ type: 'number', multipleOf: 0.1 }, 'multipleOf'],
  [{ oneOf: [string, { maxLength: 3 }] }, 'oneOf'],
  [{ type: 'string', not: { const: 'a' } }, 'not'],
  [{ type: 'string', format: 'colour' }, 'format'],
  [{ type: 'string', pattern: 'b(?!a)' }, 'pattern'],
  [{ $ref: 'https://example.com/other.json' }, '$ref'],
  [{ $ref: '#/constructor' }, '$ref'],
  [{ type: 'text' }, 'type'],
  [{ required: true }, 'required'],
])('refuses %j by name', (schema, keyword) =>
  expect(() => grammarOf(schema)).toThrow(`keyword "${keyword}"`),
);

it('refuses a schema that forks without end, and is not slowed by large counts', () => {
  const fork = () => ({ anyOf: [{ minimum: 1 }, { maximum: 9 }].map((one) => ({ ...one, type: 'null' })) });
  expect(() => grammarOf({ allOf: Array.from({ length: 40 }, fork) })).toThrow('too complex');
  expect(matcherOf(grammarOf({ maxItems: 1e9, items: { type: 'string', maxLength: 1e9 } }))('["a"]')).toBe(
    true,
  );
});
