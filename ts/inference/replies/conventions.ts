// Which conventions a model follows, as its chat template shows.
import type { CallConvention, ReasoningConvention } from './convention.js';
import { FUNCTION_GEMMA, GEMMA_4 } from './gemma.js';
import { HARMONY, HARMONY_REASONING } from './harmony.js';
import { HERMES, LLAMA_3, MISTRAL, MISTRAL_LIST } from './json-calls.js';
import { QWEN_XML } from './qwen-xml.js';

export interface Conventions {
  calls: CallConvention;
  reasoning?: ReasoningConvention;
  /** If not, lowbit describes the tools to the model itself. */
  templateHasTools: boolean;
}

/** Each with what its templates hold. The first that fits is taken. */
const CALLS: [CallConvention, ...RegExp[]][] = [
  [HARMONY, /<\|channel\|>/, /<\|message\|>/],
  [GEMMA_4, /<\|tool_call>/],
  [FUNCTION_GEMMA, /<start_function_call>/],
  [MISTRAL, /\[TOOL_CALLS\]/, /\[ARGS\]/],
  [MISTRAL_LIST, /\[TOOL_CALLS\]/],
  [QWEN_XML, /<tool_call>/, /<function=/, /<parameter=/],
  [HERMES, /<tool_call>/, /"(name|arguments)\\?"/],
  [LLAMA_3, /<\|start_header_id\|>/, /"parameters\\?"/],
];

function between(open: string, close: string, gap: string, label = ''): ReasoningConvention {
  return { markers: [open, close], open: open + label, close, gap };
}

const REASONING = [
  between('<think>', '</think>', '\n\n'),
  between('[THINK]', '[/THINK]', ''),
  between('<|channel>', '<channel|>', '', 'thought'),
];

export function conventionsOf(templateText: string): Conventions {
  const [calls] = CALLS.find(([, ...signs]) => signs.every((sign) => sign.test(templateText))) ?? [];
  return {
    calls: calls ?? HERMES,
    reasoning:
      calls === HARMONY
        ? HARMONY_REASONING
        : REASONING.find(({ markers }) => markers.some((one) => templateText.includes(one))),
    templateHasTools: calls !== undefined,
  };
}

export function markersOf({ calls, reasoning }: Pick<Partial<Conventions>, 'calls' | 'reasoning'>): string[] {
  return [...new Set([...(calls?.markers ?? []), ...(reasoning?.markers ?? [])])];
}
