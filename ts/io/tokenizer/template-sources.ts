import { isRecord } from '../json.js';
import { TEMPLATES_FOLDER } from '../layout.js';
import { type Json, jsonIn, textIn, type TokenizerFiles } from './files.js';

/** A checkpoint's chat templates by name. As in transformers, files of their own hide those inside JSON. */
export function templateSourcesOf(files: TokenizerFiles, settings: Json): Map<string, string> {
  const own = [...files.contents.keys()].filter((name) => name.endsWith('.jinja'));
  const nameOf = (file: string): string =>
    file === 'chat_template.jinja' ? 'default' : file.slice(TEMPLATES_FOLDER.length + 1, -'.jinja'.length);
  if (own.length > 0) return new Map(own.map((file) => [nameOf(file), textIn(files, file)!]));

  const found = jsonIn(files, 'chat_template.json').chat_template ?? settings.chat_template;
  const named = Array.isArray(found)
    ? found.map((entry) => [entry?.name, entry?.template])
    : Object.entries(isRecord(found) ? found : { default: found });
  return new Map(
    named.filter((entry): entry is [string, string] => entry.every((one) => typeof one === 'string')),
  );
}

/** Undefined if there is none. A file that cannot be read counts as an empty one, so that the first chat reports it. */
export function templateTextOf(files: TokenizerFiles, settings: Json): string | undefined {
  try {
    const sources = templateSourcesOf(files, settings);
    return sources.size > 0 ? [...sources.values()].join('\n') : undefined;
  } catch {
    return '';
  }
}
