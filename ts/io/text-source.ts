import { invalidArgument } from '../common/arguments.js';
import { readText } from './text.js';

/** The path of a plain text or JSON Lines file, or the text itself. */
export type TextSource = string | { text: string };

export async function loadText(name: string, source: TextSource): Promise<string> {
  if (typeof source === 'string' && source !== '') return readText(source);
  if (typeof source === 'object' && typeof source?.text === 'string' && source.text !== '')
    return source.text;
  throw invalidArgument(name, 'the path of a file, or { text } with some text', source);
}
