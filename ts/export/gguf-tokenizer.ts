// A tokenizer, its special tokens and its chat templates in GGUF, with a warning for whatever llama.cpp does otherwise.
import { messageOf } from '../common/errors.js';
import { excerpt } from '../io/json.js';
import { Tokenizer } from '../io/tokenizer.js';
import {
  type AddedToken,
  defineTokenizer,
  idOf,
  type TokenizerDefinition,
} from '../io/tokenizer/definition.js';
import { endTokensByName, endTokensOf } from '../io/tokenizer/end-tokens.js';
import { readTokenizerFiles, type TokenizerFiles } from '../io/tokenizer/files.js';
import { templateSourcesOf } from '../io/tokenizer/template-sources.js';
import { missingTokenizer } from '../models/encoder.js';
import { endTokens, specialTokens } from '../models/special-tokens.js';
import type { Metadata } from './gguf-file.js';
import { ggufVocabulary, rowsOf } from './gguf-vocabulary.js';
import { cannotHold, type ExportJob } from './target.js';

/** llama.cpp reads no others. */
const TEMPLATE_NAMES = ['default', 'tool_use'];

function addedTokenChanges({
  added,
  normalizers,
  settings,
  before,
  after,
}: TokenizerDefinition): (string | false)[] {
  const flags: Record<string, (token: AddedToken) => boolean> = {
    lstrip: (token) => token.lstrip,
    rstrip: (token) => token.rstrip,
    single_word: (token) => token.singleWord,
    // Without a normalizer the flag changes nothing.
    normalized: (token) => token.normalized && normalizers.length > 0,
  };
  return [
    ...Object.entries(flags).map(([flag, has]) => {
      const flagged = [...added.values()].filter(has).map(({ content }) => content);
      return flagged.length > 0 && `does not read the flag ${flag} of the added tokens ${excerpt(flagged)}`;
    }),
    settings.split_special_tokens === true && 'does not read split_special_tokens',
    (before.length > 1 || after.length > 1) && 'adds at most one token before a text and one after it',
  ];
}

/** The file has three places for end tokens, so those that llama.cpp knows by name come last. */
function endMetadata(
  { model, warn }: ExportJob,
  definition: TokenizerDefinition,
  tokens: readonly string[],
): Metadata {
  const byName = endTokensByName(definition);
  const all = endTokens(model, endTokensOf(definition));
  const declared = [definition.after.at(-1), idOf(definition, definition.settings.eos_token), ...all];
  // The token that the file appends to a text is also its first end token.
  const first = declared.find((id) => id !== undefined && id < tokens.length);
  const others = all.filter((id) => id !== first && !byName.includes(id));
  const named = (ids: number[]): string => excerpt(ids.map((id) => tokens[id]));
  if (others.length > 2)
    warn(`GGUF has no place for the end tokens ${named(others.slice(2))}, so llama.cpp runs past them.`);
  const extra = [...new Set([first, ...byName])].filter(
    (id): id is number => id! < tokens.length && !all.includes(id!),
  );
  if (extra.length > 0) warn(`llama.cpp also ends generation at ${named(extra)}, which lowbit does not.`);
  return {
    'tokenizer.ggml.eos_token_id': ['u32', first],
    'tokenizer.ggml.eot_token_id': ['u32', others[0]],
    'tokenizer.ggml.eom_token_id': ['u32', others[1]],
  };
}

function templateMetadata(
  { warn }: ExportJob,
  files: TokenizerFiles,
  { settings }: TokenizerDefinition,
): Metadata {
  let sources: Map<string, string>;
  try {
    sources = templateSourcesOf(files, settings);
  } catch (error) {
    warn(`The chat template is left out. ${messageOf(error)}`);
    return {};
  }
  const unread = [...sources.keys()].filter((name) => !TEMPLATE_NAMES.includes(name));
  if (unread.length > 0)
    warn(`The chat templates ${excerpt(unread)} are left out, as llama.cpp would not read them.`);
  return {
    'tokenizer.chat_template': ['string', sources.get('default')],
    'tokenizer.chat_template.tool_use': ['string', sources.get('tool_use')],
    'tokenizer.chat_templates': ['string', sources.has('tool_use') ? ['tool_use'] : undefined],
  };
}

export async function tokenizerMetadata(job: ExportJob): Promise<Metadata> {
  const { model, warn, signal } = job;
  const { folder } = model.checkpoint;
  // Loading refuses a damaged tokenizer.
  await (await Tokenizer.load(folder, { signal }))?.dispose();
  const files = (await readTokenizerFiles(folder)) ?? missingTokenizer(folder);
  const definition = defineTokenizer(files);
  const rows = rowsOf(definition, model.architecture.vocabulary);
  const vocabulary = ggufVocabulary(definition, rows);
  if (!vocabulary)
    throw cannotHold(
      'GGUF',
      model,
      'its tokenizer is of no kind that lowbit can name to llama.cpp',
      'Export it as safetensors.',
    );
  for (const change of [...vocabulary.changes, ...addedTokenChanges(definition)])
    if (change) warn(`Tokenization changes: llama.cpp ${change}.`);

  const { before, after, settings } = definition;
  const named = (key: string): number | undefined =>
    [idOf(definition, settings[key])].find((id) => id! < rows.tokens.length);
  const generates = model.architecture.kind === 'decoder';
  const ends: Metadata = generates
    ? endMetadata(job, definition, rows.tokens)
    : {
        'tokenizer.ggml.eos_token_id': ['u32', after.at(-1)],
        // RoBERTa has two of them between the texts of a pair.
        'tokenizer.ggml.seperator_token_id': ['u32', model.architecture.classifier && after.at(-1)],
        'tokenizer.ggml.add_sep_token': ['bool', model.architecture.classifier && true],
      };
  const opening = before[0] ?? specialTokens(model, 'bos_token_id')[0] ?? named('bos_token');
  return {
    'tokenizer.ggml.tokens': ['string', rows.tokens],
    'tokenizer.ggml.token_type': ['i32', rows.types],
    'tokenizer.ggml.bos_token_id': ['u32', opening ?? ends['tokenizer.ggml.eos_token_id']![1]],
    'tokenizer.ggml.unknown_token_id': ['u32', named('unk_token')],
    'tokenizer.ggml.padding_token_id': ['u32', named('pad_token')],
    'tokenizer.ggml.mask_token_id': ['u32', named('mask_token')],
    'tokenizer.ggml.add_bos_token': ['bool', before.length > 0],
    'tokenizer.ggml.add_eos_token': ['bool', after.length > 0],
    ...ends,
    ...templateMetadata(job, files, definition),
    ...vocabulary.metadata,
  };
}
