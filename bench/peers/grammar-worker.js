// Walks through a schema's grammar at random, in one engine. Reads { path, walks } per line, and answers each.
// Usage: grammar-worker.js ENGINE PACKAGES_FOLDER
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { createInterface } from 'node:readline';
import { Random } from '../../dist/common/random.js';
import { bytesSpeltBy } from '../../dist/io/tokenizer/byte-level.js';

const LONGEST_WALK = 600;

const [engine, folder] = process.argv.slice(2);
const require = createRequire(`${folder}/`);
const { model, added_tokens: added } = JSON.parse(readFileSync(`${folder}/tokenizer.json`, 'utf8'));
const end = added[0].id;
const tokens = [];
for (const [token, id] of Object.entries(model.vocab)) tokens[id] = token;
const bytes = tokens.map((token) => Buffer.from(bytesSpeltBy(token)));
const closers = ['"', '}', ']', ','].map((token) => model.vocab[token]);
const inBits = (mask) => (token) => (mask[token >> 5] >> token) & 1;

/** Each gives a compiler, which gives a starter of walks. */
const ENGINES = {
  async lowbit() {
    const names = ['automaton', 'expression', 'matcher', 'schema', 'token-tree'];
    const modules = await Promise.all(names.map((name) => import(`../../dist/inference/grammar/${name}.js`)));
    const { Automaton, RuleBudget, Masker, Matcher, schemaGrammar, TokenTree } = Object.assign(
      {},
      ...modules,
    );
    const tree = new TokenTree([...bytes.map((own) => own.toString('latin1')), ''], [end]);
    return (schema) => {
      const masker = new Masker(new Automaton(schemaGrammar(schema, new RuleBudget())), tree);
      if (masker.automaton.start === 0) throw new Error('No answer can meet the constraint.');
      return () => {
        const matcher = new Matcher(masker);
        return { mask: () => inBits(matcher.masks()[0]), accept: (token) => matcher.accept(token) };
      };
    };
  },

  async xgrammar() {
    // It is a browser's script inside an ES module.
    Object.assign(globalThis, { require, __dirname: folder, __filename: `${folder}/index.js` });
    await import(require.resolve('@mlc-ai/web-xgrammar'));
    const { TokenizerInfo, GrammarCompiler, GrammarMatcher } = globalThis.xgrammar;
    const info = await TokenizerInfo.createTokenizerInfo(
      [...tokens, added[0].content],
      'byte_level',
      false,
      end + 1,
      [end],
    );
    const compiler = await GrammarCompiler.createGrammarCompiler(info, false);
    let compiled;
    return async (schema) => {
      compiled?.dispose();
      compiled = undefined;
      compiled = await compiler.compileJSONSchema(JSON.stringify(schema), false, -1);
      return async () => {
        const matcher = await GrammarMatcher.createGrammarMatcher(compiled);
        return {
          mask: async () => inBits(await matcher.getNextTokenBitmask()),
          accept: (token) => matcher.acceptToken(token),
        };
      };
    };
  },

  async llguidance() {
    const library = await import(`${folder}/node_modules/transformers-llguidance/dist/index.js`);
    await library.__tla;
    const vocabulary = {
      vocab: { ...model.vocab, [added[0].content]: end },
      added_tokens: added,
      eos_token_id: end,
    };
    // Each parser reads the vocabulary again, so one is used for all the schemas. A server would need one for each request.
    const parser = await library.GuidanceParser.create({ type: 'json_schema', schema: {} }, vocabulary);
    return (schema) => () => {
      parser.reset({ type: 'json_schema', schema });
      const mask = () => {
        // It gives no mask once its grammar has ended.
        if (parser.isComplete()) return (token) => token === end;
        const allowed = parser.getTokenMask();
        return (token) => allowed[token];
      };
      return { mask, accept: (token) => parser.advance(token) };
    };
  },
};

function validatorOf(schema) {
  const draft = String(schema.$schema);
  const Ajv = require(
    /draft-0[34]/.test(draft) || typeof schema.id === 'string'
      ? 'ajv-draft-04'
      : /2020/.test(draft)
        ? 'ajv/dist/2020'
        : 'ajv',
  );
  const regExp = (source, flags) => {
    try {
      return new RegExp(source, flags);
    } catch {
      return new RegExp(source);
    }
  };
  try {
    return require('ajv-formats')(
      new Ajv({ strict: false, logger: false, validateSchema: false, ownProperties: true, code: { regExp } }),
    ).compile(schema);
  } catch {
    return undefined;
  }
}

/** Half of the time it closes what it can. Otherwise it takes a single byte or any token, evenly. Undefined if it does not end. */
async function walk(matcher, random, onMask) {
  const said = [];
  while (said.length < LONGEST_WALK) {
    const start = performance.now();
    const allows = await matcher.mask();
    onMask(performance.now() - start);
    if (allows(end)) return Buffer.concat(said).toString();
    const kinds = [closers, closers, [...Array(256).keys()], []];
    const options = kinds[random.below(4)].filter(allows);
    let token = options[random.below(options.length)] ?? random.below(end);
    for (let tried = 0; !allows(token); token = (token + 1) % end) if (++tried > end) return undefined;
    matcher.accept(token);
    said.push(bytes[token]);
  }
  return undefined;
}

function isValid(validate, text) {
  try {
    return validate(JSON.parse(text));
  } catch {
    return false;
  }
}

const compile = await ENGINES[engine]();
// An engine may print its warnings.
const answer = console.log;
console.log = console.error = console.warn = () => {};

for await (const line of createInterface({ input: process.stdin })) {
  const { path, walks } = JSON.parse(line);
  const schema = JSON.parse(readFileSync(path, 'utf8'));
  const [validate, random] = [validatorOf(schema), new Random(1)];
  const result = { judged: validate !== undefined, masks: [], ended: 0, invalid: [] };
  const start = performance.now();
  const onMask = (milliseconds) => {
    if (result.firstMask === undefined) result.firstMask = performance.now() - start;
    else result.masks.push(milliseconds);
  };
  try {
    const begin = validate && (await compile(schema));
    for (let count = 0; begin && count < walks; count++) {
      const text = await walk(await begin(), random, onMask);
      result.ended += Number(text !== undefined);
      if (text !== undefined && !isValid(validate, text))
        result.invalid.push({ text, errors: validate.errors });
    }
  } catch (error) {
    result[result.firstMask === undefined ? 'refusal' : 'failure'] = String(error?.message ?? error);
  }
  answer(JSON.stringify(result));
}
