// The tokens that end generation by the tokenizer's word, whatever the model's configs list.
import { idOf, type TokenizerDefinition } from './definition.js';

/** llama.cpp ends at these names in any vocabulary. From its src/llama-vocab.cpp, as of commit 005fc90. */
const END_NAMES =
  `<|eot_id|> <|eot|> <|eom_id|> <|im_end|> <|ifm|im_end|> <|end|> <|return|> <|call|> <|calls|> <|flush|>
  <|endoftext|> <|end_of_text|> <｜end▁of▁sentence｜> <end_of_turn> <end_of_utterance> <turn|> <|tool_response>
  </s> <eos> <EOT> _<EOT> [EOT] [EOS] [e~[
  <|fim_pad|> <fim-pad> <fim_pad> <PAD> [PAD] <|fim_repo|> <|repo_name|> <fim-repo> <REPO> <reponame>
  <|file_sep|> <|plamo:file_separator|>`.split(/\s+/);

/** Where llama.cpp ends without being told to. */
export function endTokensByName(definition: TokenizerDefinition): number[] {
  const has = (name: string): boolean => idOf(definition, name) !== undefined;
  const spared = {
    // In these chat formats it closes one channel of a reply, and the reply goes on.
    '<|end|>': (has('<|call|>') || has('<|calls|>')) && (has('<|return|>') || has('<|flush|>')),
    '</s>': has('<|tool_response>') || has('<|plamo:eos|>'),
  };
  return END_NAMES.flatMap((name) =>
    spared[name as keyof typeof spared] ? [] : (idOf(definition, name) ?? []),
  );
}

/** With the tokenizer's `eos_token` first. */
export function endTokensOf(definition: TokenizerDefinition): number[] {
  const { settings, added, vocabulary } = definition;
  const declared = ['eos_token', 'eot_token', 'eom_token'].flatMap(
    (key) => idOf(definition, settings[key]) ?? [],
  );
  // Among the learnt tokens, as in Qwen's vocabulary, it is the HTML tag.
  const tag = added.has('</s>') ? undefined : vocabulary.get('</s>');
  return [...new Set([...declared, ...endTokensByName(definition).filter((id) => id !== tag)])];
}
