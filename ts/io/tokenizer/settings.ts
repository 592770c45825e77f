// What tokenizer_config.json and special_tokens_map.json say.
import { isRecord } from '../json.js';
import { CONFIG_FILE } from '../layout.js';
import { type Json, jsonIn, type TokenizerFiles } from './files.js';

/** As in transformers, the map wins over a config too old to list its added tokens. */
export function settingsOf(files: TokenizerFiles): Json {
  const [config, map] = [jsonIn(files, 'tokenizer_config.json'), jsonIn(files, 'special_tokens_map.json')];
  const settings = config.added_tokens_decoder ? { ...map, ...config } : { ...config, ...map };
  return isRecord(settings.extra_special_tokens)
    ? { ...settings, ...settings.extra_special_tokens }
    : settings;
}

/** Of the class that transformers would build, such as "gpt2". "pretrained" reads tokenizer.json as it is. */
export function classNameOf(files: TokenizerFiles, settings: Json): string | undefined {
  const config = settings.tokenizer_class ? {} : jsonIn(files, CONFIG_FILE);
  const name = settings.tokenizer_class ?? config.tokenizer_class ?? config.model_type;
  if (name === 'TokenizersBackend') return 'pretrained';
  return typeof name === 'string' ? name.replace(/Tokenizer(Fast)?$/, '').toLowerCase() : undefined;
}

/** A token is declared as its text, or as an object that holds it. */
export function contentOf(token: unknown): string | undefined {
  const content = isRecord(token) ? token.content : token;
  return typeof content === 'string' && content !== '' ? content : undefined;
}

const STANDARD_NAMES = ['bos', 'eos', 'unk', 'sep', 'pad', 'cls', 'mask'].map((role) => `${role}_token`);

/** The texts of `bos_token` and its like, in the order in which transformers gives new ones their ids. */
export function namedTokens(settings: Json): Map<string, string> {
  const names = [...STANDARD_NAMES, ...Object.keys(settings).filter((key) => key.endsWith('_token'))];
  return new Map(
    names.flatMap((name) => {
      const content = contentOf(settings[name]);
      return content === undefined ? [] : [[name, content]];
    }),
  );
}

/** The declarations of every special token, named or listed. */
export function specialDeclarations(settings: Json): unknown[] {
  const lists = [settings.extra_special_tokens, settings.additional_special_tokens].filter(Array.isArray);
  return [...[...namedTokens(settings).keys()].map((name) => settings[name]), ...lists.flat()];
}
