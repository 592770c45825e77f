// Data in blocks of about one size, and the ways to choose among them in bounded memory.
import { sumOf } from '../../common/numbers.js';
import { Random } from '../../common/random.js';
import { DATA_LIMITS } from './limits.js';
import type { Passage } from './text-column.js';

export type Block = Passage[];

const lengthOf = (block: Block): number => sumOf(block, ({ length }) => length);

/** Where to end a piece of at most `most` characters: after a line, or else before a word, and never inside a character. */
export function cutOf(text: string, most: number): number {
  const start = text.slice(0, most);
  const line = start.lastIndexOf('\n') + 1;
  if (line > most / 2) return line;
  const word = start.lastIndexOf(' ');
  if (word > most / 2) return word;
  return /[\ud800-\udbff]/.test(start.at(-1) ?? '') ? most - 1 : most;
}

/** The cuts depend on the text alone, and not on the chunks it came in, so every format gives the same sample. */
export async function* blocksOf(batches: AsyncIterable<Passage[]>, size: number): AsyncGenerator<Block> {
  let block: Block = [];
  let room = size;
  let text = '';
  for await (const batch of batches) {
    for (const passage of batch) {
      if (typeof passage === 'string') {
        for (text += passage; text.length > room; [block, room] = [[], size]) {
          const cut = cutOf(text, room);
          yield [...block, text.slice(0, cut)];
          text = text.slice(cut);
        }
        continue;
      }
      block.push(text, passage);
      room -= text.length + passage.length;
      text = '';
      if (room > 0) continue;
      yield block;
      [block, room] = [[], size];
    }
  }
  if (text !== '' || block.length > 0) yield [...block, text];
}

export interface Chosen {
  blocks: Block[];
  whole: boolean;
}

/** The first blocks that reach `characters`. The rest is not read. */
export async function firstBlocks(stream: AsyncIterable<Block>, characters: number): Promise<Chosen> {
  const blocks: Block[] = [];
  let total = 0;
  for await (const block of stream) {
    if (total >= characters) return { blocks, whole: false };
    blocks.push(block);
    total += lengthOf(block);
  }
  return { blocks, whole: true };
}

/**
 * All blocks if they are few, or else a uniform sample that reaches `characters`, in the data's order. Each block draws
 * a random key, and those with the lowest keys are the sample, so one pass needs no knowledge of the data's length.
 */
export async function sampleBlocks(
  stream: AsyncIterable<Block>,
  characters: number,
  seed: number,
): Promise<Chosen> {
  const random = new Random(seed, 5);
  const mostWhole = Math.max(characters, DATA_LIMITS.wholeCharacters);
  let kept: { block: Block; length: number; key: number }[] = [];
  let [total, held, highestKey] = [0, 0, Infinity];
  const trim = (): void => {
    held = 0;
    for (const { length, key } of kept.toSorted((a, b) => a.key - b.key)) {
      held += length;
      highestKey = key;
      if (held >= characters) break;
    }
    kept = kept.filter(({ key }) => key <= highestKey);
  };
  for await (const block of stream) {
    const [length, key] = [lengthOf(block), random.word()];
    total += length;
    if (key > highestKey) continue;
    // A slice would keep all of the chunk or row that it was cut from alive.
    kept.push({
      block: block.map((part) => (typeof part === 'string' ? structuredClone(part) : part)),
      length,
      key,
    });
    held += length;
    if (total > mostWhole && held > 1.25 * characters) trim();
  }
  if (total > mostWhole) trim();
  return { blocks: kept.map(({ block }) => block), whole: total <= mostWhole };
}
