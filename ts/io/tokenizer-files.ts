import { join } from 'node:path';
import { LowbitError } from '../common/errors.js';
import { decodeText } from './encoding.js';
import { exists, MIB, readLimited } from './files.js';
import { excerpt, isRecord, readJsonObject } from './json.js';
import { CONFIG_FILE, listFolder, VOCABULARY_FILES } from './layout.js';

export const MAX_TOKENIZER_BYTES = 128 * MIB;
export const MAX_TOKEN_ID = 2 ** 22 - 1;

type Json = Record<string, unknown>;

interface AddedToken {
  id: number;
  content: string;
  special?: boolean;
  normalized?: boolean;
}

/** The content of tokenizer.json. */
export interface TokenizerDefinition extends Json {
  model: Json;
  added_tokens: AddedToken[];
}

const END_OF_TEXT = '<|endoftext|>';

async function readIfPresent(folder: string, name: string): Promise<Json> {
  return (await exists(join(folder, name))) ? readJsonObject(join(folder, name), MAX_TOKENIZER_BYTES) : {};
}

export async function readTokenizerSettings(folder: string): Promise<Json> {
  return {
    ...(await readIfPresent(folder, 'special_tokens_map.json')),
    ...(await readIfPresent(folder, 'tokenizer_config.json')),
  };
}

/** Reads tokenizer.json, or builds its like from GPT-2's two files, and adds the tokens that other files declare. */
export async function readTokenizerDefinition(folder: string): Promise<TokenizerDefinition> {
  const names = await listFolder(folder);
  const read = (name: string): Promise<Json> => readIfPresent(folder, name);
  const settings = await readTokenizerSettings(folder);

  if (names.includes('tokenizer.json')) {
    const json = await read('tokenizer.json');
    if (!isRecord(json.model))
      throw new Error(`expected a "model" in tokenizer.json, found ${excerpt(json.model)}`);
    const stages = { normalizer: null, pre_tokenizer: null, post_processor: null, decoder: null };
    return withDeclaredTokens({ ...stages, added_tokens: [], ...json, model: json.model }, settings);
  }

  // The two files do not say how text is split into words, and that differs between families.
  const family = settings.tokenizer_class ?? (await read(CONFIG_FILE)).model_type ?? 'gpt2';
  if (!names.includes('vocab.json') || !names.includes('merges.txt') || !/^gpt2/i.test(String(family))) {
    throw new LowbitError(
      'UNSUPPORTED_MODEL',
      `${folder}: expected tokenizer.json, found only ${VOCABULARY_FILES.filter((name) => names.includes(name)).join(', ')}. ` +
        'Write it with transformers: AutoTokenizer.from_pretrained(folder).save_pretrained(folder).',
    );
  }
  const vocab = { ...(await read('vocab.json')), ...(await read('added_tokens.json')) };
  const gpt2Settings = { bos_token: END_OF_TEXT, eos_token: END_OF_TEXT, ...settings };
  const definition = gpt2Definition(vocab, await readMerges(join(folder, 'merges.txt')), gpt2Settings);
  for (const [content, id] of Object.entries(await read('added_tokens.json'))) {
    definition.added_tokens.push({ id: id as number, content });
  }
  return withDeclaredTokens(definition, gpt2Settings);
}

async function readMerges(path: string): Promise<string[]> {
  const text = decodeText(await readLimited(path, MAX_TOKENIZER_BYTES), path, 'INVALID_CHECKPOINT');
  return text.split(/\r?\n/).filter((line) => line !== '' && !line.startsWith('#version'));
}

function gpt2Definition(vocab: Json, merges: string[], settings: Json): TokenizerDefinition {
  const first = settings.add_bos_token
    ? [{ SpecialToken: { id: contentOf(settings.bos_token), type_id: 0 } }]
    : [];
  return {
    model: { type: 'BPE', vocab, merges },
    added_tokens: [],
    normalizer: null,
    pre_tokenizer: { type: 'ByteLevel', add_prefix_space: settings.add_prefix_space === true },
    post_processor: { type: 'TemplateProcessing', single: [...first, { Sequence: { id: 'A', type_id: 0 } }] },
    decoder: { type: 'ByteLevel' },
  };
}

/** A token is declared as its text, or as an object that holds it. */
export function contentOf(token: unknown): unknown {
  return isRecord(token) ? token.content : token;
}

function withDeclaredTokens(definition: TokenizerDefinition, settings: Json): TokenizerDefinition {
  const added = new Map(definition.added_tokens.map((token) => [token.content, token]));
  for (const [id, token] of Object.entries(settings.added_tokens_decoder ?? {}) as [string, AddedToken][]) {
    added.set(token.content, { ...token, id: Number(id), ...added.get(token.content) });
  }
  const vocab = isRecord(definition.model.vocab) ? definition.model.vocab : {};
  const { bos_token, eos_token, unk_token, pad_token, additional_special_tokens } = settings;
  for (const content of [bos_token, eos_token, unk_token, pad_token, additional_special_tokens]
    .flat()
    .map(contentOf)) {
    if (typeof content !== 'string') continue;
    const id = added.get(content)?.id ?? vocab[content];
    if (typeof id === 'number') added.set(content, { id, content, ...added.get(content), special: true });
  }

  for (const id of [...Object.values(vocab), ...[...added.values()].map((token) => token.id)]) {
    if (typeof id === 'number' && Number.isInteger(id) && id >= 0 && id <= MAX_TOKEN_ID) continue;
    throw new Error(`expected token ids from 0 to ${MAX_TOKEN_ID}, found ${excerpt(id)}`);
  }
  return { ...definition, added_tokens: [...added.values()] };
}
