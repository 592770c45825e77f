// How a GGUF file asks to be used: a decoder's sampling, and an embedder's pooling.
import { excerpt } from '../io/json.js';
import { SENTENCE_FILES } from '../io/layout.js';
import { readSentenceSettings } from '../models/sentence-settings.js';
import type { Metadata } from './gguf-file.js';
import { cannotHold, type ExportJob } from './target.js';

/** llama.cpp's numbers. */
const POOLING_TYPES: Partial<Record<string, number>> = { mean: 1, cls: 2, lasttoken: 3 };
const RANKING = 4;

export function samplingMetadata({ model: { sampling }, warn }: ExportJob): Metadata {
  if (sampling.presencePenalty || sampling.frequencyPenalty)
    warn('GGUF has no place for the recommended presence and frequency penalties.');
  return {
    'general.sampling.temp': ['f32', sampling.temperature],
    'general.sampling.top_k': ['i32', sampling.topK],
    'general.sampling.top_p': ['f32', sampling.topP],
    'general.sampling.min_p': ['f32', sampling.minP],
    'general.sampling.penalty_repeat': ['f32', sampling.repetitionPenalty],
  };
}

/** A decoder is an embedder if sentence-transformers saved it. Nothing for any other. */
export async function poolingType({ model, warn }: ExportJob): Promise<number | undefined> {
  const { checkpoint, architecture, manifest } = model;
  if (architecture.classifier) return RANKING;
  if (!model.sentences && !checkpoint.companions.has(SENTENCE_FILES.modules)) return undefined;
  const reporter = { warn, savedAsVersion1: manifest?.format_version === 1 };
  const { modes, dimensions, prompt, lowerCase, dense, verdicts, poolsPrompt, chatVariables } =
    model.sentences ?? (await readSentenceSettings(checkpoint, architecture, reporter));
  if (verdicts) return undefined;
  if (dense.length > 0)
    throw cannotHold('GGUF', model, 'it has dense layers after its pooling', 'Export it as safetensors.');
  const type = POOLING_TYPES[modes.join()];
  if (!type)
    throw cannotHold(
      'GGUF',
      model,
      `llama.cpp has no pooling by ${modes.join(' and ')}`,
      'Export it as safetensors.',
    );
  if (prompt) warn(`GGUF has no place for the default prompt. Put ${excerpt(prompt)} before each text.`);
  if (!poolsPrompt) warn('llama.cpp pools the tokens of a prompt too, which this model leaves out.');
  if (chatVariables) warn('This model embeds texts through its chat template. Apply it to each text first.');
  if (lowerCase)
    warn('GGUF has no place for do_lower_case. Lower each text first, unless the tokenizer does.');
  if (dimensions)
    warn(`GGUF has no place for truncate_dim. Keep the first ${dimensions} values of each vector.`);
  return type;
}
