// The bytes of a tokenizer's files. They are read once, so a loaded model outlives its folder.
import { join } from 'node:path';
import { type ErrorCode, LowbitError } from '../../common/errors.js';
import { decodeText } from '../encoding.js';
import { MIB, readLimited, refuseLfsPointer } from '../files.js';
import { excerpt, isRecord, parseJson } from '../json.js';
import { CONFIG_FILE, listFolder, TEMPLATES_FOLDER, VOCABULARY_FILES } from '../layout.js';

const MAX_TOKENIZER_BYTES = 128 * MIB;
const MAX_TEMPLATE_FILES = 64;

const SIDE_FILES = [
  CONFIG_FILE,
  'tokenizer_config.json',
  'special_tokens_map.json',
  'added_tokens.json',
  'chat_template.json',
  'chat_template.jinja',
];

export type Json = Record<string, unknown>;

/** An error in a form that crosses threads. */
export interface Failure {
  code: ErrorCode;
  message: string;
}

export interface TokenizerFiles {
  folder: string;
  /** Those of `VOCABULARY_FILES` that the folder has, whether or not they were read. */
  vocabularies: string[];
  /** A file that could not be read fails only the calls that need it. */
  contents: Map<string, Uint8Array | Failure>;
}

function asFailure(error: unknown): Failure {
  if (error instanceof LowbitError) return { code: error.code, message: error.message };
  throw error;
}

/** Undefined when the folder has no vocabulary. */
export async function readTokenizerFiles(folder: string): Promise<TokenizerFiles | undefined> {
  const names = await listFolder(folder);
  const vocabularies = VOCABULARY_FILES.filter((name) => names.includes(name));
  if (vocabularies.length === 0) return undefined;
  const contents: TokenizerFiles['contents'] = new Map();
  const wanted = [
    ...(names.includes('tokenizer.json') ? ['tokenizer.json'] : vocabularies),
    ...SIDE_FILES.filter((name) => names.includes(name)),
  ];
  if (names.includes(TEMPLATES_FOLDER)) {
    const more = await listTemplates(folder).catch(asFailure);
    if (Array.isArray(more)) wanted.push(...more);
    else contents.set('chat_template.jinja', more);
  }
  for (const name of wanted.filter((file) => !contents.has(file))) {
    const limit = name.endsWith('.jinja') ? MIB : MAX_TOKENIZER_BYTES;
    contents.set(name, await readLimited(join(folder, name), limit).catch(asFailure));
  }
  return { folder, vocabularies, contents };
}

async function listTemplates(folder: string): Promise<string[]> {
  const path = join(folder, TEMPLATES_FOLDER);
  const names = (await listFolder(path)).filter((name) => /^[^.].*\.jinja$/.test(name));
  if (names.length <= MAX_TEMPLATE_FILES) return names.map((name) => `${TEMPLATES_FOLDER}/${name}`);
  throw new LowbitError(
    'LIMIT_EXCEEDED',
    `${path}: expected at most ${MAX_TEMPLATE_FILES} templates, found ${names.length}.`,
  );
}

export function textIn({ folder, contents }: TokenizerFiles, name: string): string | undefined {
  const content = contents.get(name);
  if (!content) return undefined;
  if ('code' in content) throw new LowbitError(content.code, content.message);
  const path = join(folder, name);
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.length);
  const text = decodeText(bytes, path, 'INVALID_CHECKPOINT');
  refuseLfsPointer(path, text);
  return text;
}

/** Empty when the file is absent. */
export function jsonIn(files: TokenizerFiles, name: string): Json {
  const path = join(files.folder, name);
  const value = parseJson(textIn(files, name) ?? '{}', path, 'INVALID_CHECKPOINT');
  if (isRecord(value)) return value;
  throw new LowbitError('INVALID_CHECKPOINT', `${path}: expected a JSON object, found ${excerpt(value)}.`);
}
