// One description of a tokenizer from all of its files.
import { excerpt, isRecord } from '../json.js';
import { type Component, componentsOf, unknownComponent } from './component.js';
import { type Json, jsonIn, type TokenizerFiles } from './files.js';
import { markedPair, type PairPiece, PLAIN_PAIR } from './pairs.js';
import { classNameOf, contentOf, settingsOf, specialDeclarations } from './settings.js';
import { familyOf } from './vocabulary-files.js';

const MAX_TOKEN_ID = 2 ** 22 - 1;

const CLASSES_WITH_TYPES = ['bert', 'electra', 'mobilebert', 'nomic_bert'];

export interface AddedToken {
  id: number;
  content: string;
  special: boolean;
  /** Is found in the normalized text, and not in the text as given. */
  normalized: boolean;
  /** Takes in the white space before it. */
  lstrip: boolean;
  rstrip: boolean;
  singleWord: boolean;
}

export interface TokenizerDefinition {
  normalizers: Component[];
  preTokenizers: Component[];
  model: Component;
  decoders: Component[];
  /** The model's own tokens. */
  vocabulary: Map<string, number>;
  added: Map<string, AddedToken>;
  /** The ids that the post-processor puts around a text. */
  before: number[];
  after: number[];
  pair: readonly PairPiece[];
  /** Whether the model is told which text of a pair a token belongs to. */
  givesTypes: boolean;
  settings: Json;
  warnings: string[];
}

export function idOf(
  { added, vocabulary }: Pick<TokenizerDefinition, 'added' | 'vocabulary'>,
  token: unknown,
): number | undefined {
  const content = contentOf(token);
  return content === undefined ? undefined : (added.get(content)?.id ?? vocabulary.get(content));
}

export function defineTokenizer(files: TokenizerFiles): TokenizerDefinition {
  const given = settingsOf(files);
  const className = classNameOf(files, given);
  const family = files.contents.has('tokenizer.json') ? undefined : familyOf(files, className);
  const settings = { ...family?.defaults, ...given };
  const json = family?.stages(files, settings) ?? jsonIn(files, 'tokenizer.json');
  if (!isRecord(json.model))
    throw new Error(`expected a "model" in tokenizer.json, found ${excerpt(json.model)}`);
  const vocabulary = vocabularyOf(json.model);
  const definition: TokenizerDefinition = {
    normalizers: componentsOf(json.normalizer),
    preTokenizers: componentsOf(json.pre_tokenizer),
    model: { ...json.model, type: json.model.type ?? modelTypeOf(json.model) },
    decoders: componentsOf(json.decoder),
    vocabulary,
    added: addedTokensOf(files, json, settings, vocabulary),
    before: [],
    after: [],
    pair: PLAIN_PAIR,
    givesTypes: Array.isArray(settings.model_input_names)
      ? settings.model_input_names.includes('token_type_ids')
      : CLASSES_WITH_TYPES.includes(className!),
    settings,
    warnings: [],
  };
  for (const processor of componentsOf(json.post_processor)) addMarks(definition, processor);
  if (family) {
    const [before, after] = family.marks(settings).map((token) => idOf(definition, token));
    if (before !== undefined) definition.before.push(before);
    if (after !== undefined) definition.after.push(after);
    if (family.pair && before !== undefined && after !== undefined)
      definition.pair = markedPair(family.pair, before, after);
  }
  if (className !== 'pretrained') applySettings(definition, className);
  definition.warnings = unfollowedSettings(definition).map((text) => `${files.folder}: ${text}`);
  return definition;
}

function checkId(id: unknown): number {
  if (typeof id === 'number' && Number.isInteger(id) && id >= 0 && id <= MAX_TOKEN_ID) return id;
  throw new Error(`expected token ids from 0 to ${MAX_TOKEN_ID}, found ${excerpt(id)}`);
}

/** The oldest files do not name their model. */
function modelTypeOf(model: Json): string {
  if (model.merges) return 'BPE';
  if (Array.isArray(model.vocab)) return 'Unigram';
  return model.continuing_subword_prefix === undefined ? 'WordLevel' : 'WordPiece';
}

function vocabularyOf({ vocab }: Json): Map<string, number> {
  if (Array.isArray(vocab)) return new Map(vocab.map(([token], id) => [String(token), checkId(id)]));
  if (!isRecord(vocab)) throw new Error(`expected a vocabulary, found ${excerpt(vocab)}`);
  const vocabulary = new Map<string, number>();
  for (const token of Object.keys(vocab)) vocabulary.set(token, checkId(vocab[token]));
  return vocabulary;
}

/** As in Python, a new token takes the next free id, whatever id its file declares. */
function addedTokensOf(
  files: TokenizerFiles,
  json: Json,
  settings: Json,
  vocabulary: Map<string, number>,
): Map<string, AddedToken> {
  const added = new Map<string, AddedToken>();
  let next = Array.isArray((json.model as Json).vocab)
    ? ((json.model as Json).vocab as []).length
    : vocabulary.size;
  const add = (declared: unknown, special: boolean): void => {
    const content = contentOf(declared);
    if (content === undefined) return;
    const flags = isRecord(declared) ? declared : {};
    added.set(content, {
      id: added.get(content)?.id ?? vocabulary.get(content) ?? checkId(next++),
      content,
      special: special || added.get(content)?.special === true,
      normalized: Boolean(flags.normalized ?? !special),
      lstrip: flags.lstrip === true,
      rstrip: flags.rstrip === true,
      singleWord: flags.single_word === true,
    });
  };

  for (const token of (json.added_tokens ?? []) as Json[]) {
    checkId(token.id);
    add(token, token.special === true);
  }
  const specials = specialDeclarations(settings);
  if (isRecord(settings.added_tokens_decoder)) {
    for (const [id, token] of Object.entries(settings.added_tokens_decoder)) {
      checkId(Number(id));
      add(token, isRecord(token) && token.special === true);
    }
  } else {
    const texts = new Set(specials.map(contentOf));
    const listed = Object.entries(jsonIn(files, 'added_tokens.json'));
    for (const [content] of listed.toSorted(([, a], [, b]) => checkId(a) - checkId(b)))
      if (!added.has(content)) add(content, texts.has(content));
  }
  for (const declared of specials) {
    const known = added.get(contentOf(declared) ?? '');
    if (known) known.special = true;
    else add(declared, true);
  }
  return added;
}

interface TemplatePiece {
  SpecialToken?: { id: string; type_id?: number };
  Sequence?: { id: string; type_id?: number };
}

function addMarks(definition: TokenizerDefinition, processor: Component): void {
  const { before, after } = definition;
  if (processor.type === 'BertProcessing' || processor.type === 'RobertaProcessing') {
    before.unshift(checkId((processor.cls as unknown[])[1]));
    after.push(checkId((processor.sep as unknown[])[1]));
    definition.pair = markedPair(
      processor.type === 'BertProcessing' ? 'bert' : 'roberta',
      before[0]!,
      after.at(-1)!,
    );
  } else if (processor.type === 'TemplateProcessing') {
    const pieces = processor.single as TemplatePiece[];
    const tokens = processor.special_tokens as Record<string, { ids: unknown[] } | undefined> | undefined;
    const idsOf = (some: typeof pieces): number[] =>
      some.flatMap(({ SpecialToken: token }) => {
        const ids = token && tokens?.[token.id]?.ids;
        if (!ids) throw new Error(`the post-processor's template ${excerpt(pieces)} is not supported`);
        return ids.map(checkId);
      });
    const text = pieces.findIndex((piece) => 'Sequence' in piece);
    if (text < 0) throw new Error("the post-processor's template has no place for the text");
    before.unshift(...idsOf(pieces.slice(0, text)));
    after.push(...idsOf(pieces.slice(text + 1)));
    if (Array.isArray(processor.pair))
      definition.pair = (processor.pair as TemplatePiece[]).map((piece) => ({
        type: checkId((piece.Sequence ?? piece.SpecialToken)?.type_id ?? 0),
        ...(piece.Sequence ? { text: piece.Sequence.id === 'A' ? 0 : 1 } : { ids: idsOf([piece]) }),
      }));
  } else if (processor.type !== 'ByteLevel') {
    throw unknownComponent('post-processor', processor);
  }
}

/** The settings with which the classes of transformers overrule tokenizer.json. */
function applySettings(definition: TokenizerDefinition, className: string | undefined): void {
  const { settings, normalizers, preTokenizers, decoders } = definition;
  const overrule = (stages: Component[], type: string, key: string, value: unknown): void => {
    for (const stage of stages) if (stage.type === type && value !== undefined) stage[key] = value;
  };
  overrule(normalizers, 'BertNormalizer', 'lowercase', settings.do_lower_case ?? undefined);
  overrule(normalizers, 'BertNormalizer', 'strip_accents', settings.strip_accents);
  overrule(
    normalizers,
    'BertNormalizer',
    'handle_chinese_chars',
    settings.tokenize_chinese_chars ?? undefined,
  );
  if (className !== 'llama') {
    overrule(preTokenizers, 'ByteLevel', 'add_prefix_space', settings.add_prefix_space ?? undefined);
  } else if (settings.add_prefix_space === false) {
    overrule(preTokenizers, 'Metaspace', 'prepend_scheme', 'never');
    definition.normalizers = normalizers.filter(({ type }) => type !== 'Prepend');
    definition.decoders = decoders.filter(({ type }) => type !== 'Strip');
  }
}

/** transformers 4 follows these settings, and transformers 5 does not. */
function unfollowedSettings(definition: TokenizerDefinition): string[] {
  const { settings, before, after } = definition;
  const differs = (wanted: unknown, token: unknown, marks: number[]): boolean => {
    const id = idOf(definition, token);
    return typeof wanted === 'boolean' && id !== undefined && wanted !== marks.includes(id);
  };
  const unfollowed = {
    add_bos_token: differs(settings.add_bos_token, settings.bos_token, before),
    add_eos_token: differs(settings.add_eos_token, settings.eos_token, after),
    do_basic_tokenize: settings.do_basic_tokenize === false,
    never_split: Array.isArray(settings.never_split) && settings.never_split.length > 0,
  };
  return Object.entries(unfollowed).flatMap(([key, found]) =>
    found
      ? [
          `tokenizer_config.json has ${key}: ${excerpt(settings[key])}, which lowbit, like transformers 5, does not follow.`,
        ]
      : [],
  );
}
