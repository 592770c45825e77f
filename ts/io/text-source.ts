// The part of the user's data that a job works on.
import { createHash } from 'node:crypto';
import { checkString, invalidArgument } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { type Block, blocksOf, type Chosen, firstBlocks, sampleBlocks } from './data/blocks.js';
import { DATA_LIMITS } from './data/limits.js';
import { type Passage, TextColumn } from './data/text-column.js';
import { digestOf } from './journal.js';
import { readPassages } from './text.js';

/** The path of a file or a folder of texts, tables or chats, or the text itself. */
export type TextSource = string | { text: string };

export interface Corpus {
  /** Texts that follow each other are one passage, so data without chats has only one. */
  passages: readonly Passage[];
  /** False for a sample of the data, or its start. */
  whole: boolean;
  /** Of all that was read, whether it was kept or not. */
  digest: string;
}

export interface Reading {
  column?: TextColumn;
  signal?: AbortSignal;
}

/** Enough for a token of ordinary text, with room to spare. */
export const CHARACTERS_PER_TOKEN = 12;

const LEAST_BLOCK_CHARACTERS = 8192;

export function textColumn(name: unknown, { shared = false } = {}): TextColumn {
  return new TextColumn(name === undefined ? undefined : checkString('column', name), shared);
}

/** For an encoder, which reads sentences and lines. */
export function textOf({ passages }: Corpus): string {
  const chat = passages.find((passage) => typeof passage !== 'string');
  if (!chat) return passages[0] as string;
  throw new LowbitError(
    'UNSUPPORTED_MODEL',
    `${chat.place} holds chat messages, and an encoder has no chat template to read them with.`,
  );
}

function joined(blocks: readonly Block[]): Passage[] {
  const passages: Passage[] = [];
  for (const passage of blocks.flat()) {
    const last = passages.at(-1);
    if (typeof passage === 'string' && typeof last === 'string')
      passages[passages.length - 1] = last + passage;
    else if (passage !== '') passages.push(passage);
  }
  return passages;
}

async function load(
  name: string,
  source: TextSource,
  { column = new TextColumn(), signal }: Reading,
  blockCharacters: number,
  choose: (blocks: AsyncIterable<Block>) => Promise<Chosen>,
): Promise<Corpus> {
  if (typeof source === 'object' && typeof source?.text === 'string' && source.text !== '') {
    if (column.explicit && !column.shared) throw column.cannotApply(`${name} is given as { text }`);
    return { passages: [source.text], whole: true, digest: digestOf(source.text) };
  }
  if (typeof source !== 'string' || source === '')
    throw invalidArgument(name, 'the path of a file or a folder, or { text } with some text', source);
  const hash = createHash('sha256');
  async function* hashed(stream: AsyncIterable<Block>): AsyncGenerator<Block> {
    for await (const block of stream) {
      for (const part of block)
        hash.update(typeof part === 'string' ? part : `\0${JSON.stringify(part.conversation)}`);
      yield block;
    }
  }
  const { blocks, whole } = await choose(
    hashed(blocksOf(readPassages(source, column, signal), blockCharacters)),
  );
  return { passages: joined(blocks), whole, digest: hash.digest('hex') };
}

/** Reads all the data. If it is large, keeps a seeded sample of `characters`, in blocks that hold several windows each. */
export function loadSample(
  name: string,
  source: TextSource,
  { characters, windowTokens, seed }: { characters: number; windowTokens: number; seed: number },
  reading: Reading = {},
): Promise<Corpus> {
  const kept = Math.min(characters, DATA_LIMITS.sampleCharacters);
  const block = Math.min(kept, Math.max(LEAST_BLOCK_CHARACTERS, 4 * windowTokens * CHARACTERS_PER_TOKEN));
  return load(name, source, reading, block, (blocks) => sampleBlocks(blocks, kept, seed));
}

/** Reads small data whole, so that a fault anywhere in it shows, and of large data a start of `characters` or more. */
export function loadStart(
  name: string,
  source: TextSource,
  characters: number,
  reading: Reading = {},
): Promise<Corpus> {
  const kept = Math.min(Math.max(characters, DATA_LIMITS.wholeCharacters), DATA_LIMITS.evaluatedCharacters);
  return load(name, source, reading, LEAST_BLOCK_CHARACTERS, (blocks) => firstBlocks(blocks, kept));
}
