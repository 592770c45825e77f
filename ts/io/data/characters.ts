// A file's bytes as text with Unix line ends.
import { ChunkDecoder, SIGNATURE_BYTES } from '../encoding.js';
import { DATA_LIMITS } from './limits.js';
import type { Lookahead } from './lookahead.js';

async function* decoded(bytes: Lookahead<Buffer>, path: string): AsyncGenerator<string> {
  const decoder = new ChunkDecoder(Buffer.concat(await bytes.start(SIGNATURE_BYTES)), path, 'INVALID_TEXT');
  // A carriage return waits for the line feed that may open the next chunk.
  let carried = '';
  for await (const chunk of bytes.read()) {
    const text = carried + decoder.decode(chunk, { last: false });
    carried = text.endsWith('\r') ? '\r' : '';
    yield text.slice(0, text.length - carried.length);
  }
  yield carried + decoder.decode(Buffer.alloc(0), { last: true });
}

/** A lone carriage return ends a line only in a file that has no other line end. In a long file, the start decides. */
export async function* charactersOf(bytes: Lookahead<Buffer>, path: string): AsyncGenerator<string> {
  let lineEnd: RegExp | undefined;
  const undecided: string[] = [];
  let seen = 0;
  for await (const text of decoded(bytes, path)) {
    undecided.push(text);
    seen += text.length;
    if (text.includes('\n')) lineEnd ??= /\r\n/g;
    else if (seen > DATA_LIMITS.wholeCharacters) lineEnd ??= /\r\n?/g;
    if (lineEnd) for (const held of undecided.splice(0)) yield held.replace(lineEnd, '\n');
    else if (!undecided[0]!.includes('\r')) yield undecided.pop()!;
  }
  for (const held of undecided) yield held.replaceAll('\r', '\n');
}
