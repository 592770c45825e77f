// Puts together what a prompt's completions need: a reader, a grammar, a drafter and their place in the prefix cache.
import { LowbitError } from '../common/errors.js';
import type { Tokenizer } from '../io/tokenizer.js';
import type { Sampler } from '../native/jobs.js';
import type { Network } from '../runtime/network.js';
import type { ChatMessage, ChatOptions } from './chat.js';
import { type Drafter, NgramDrafter } from './drafts.js';
import type { GenerationSettings } from './generate-options.js';
import { Generation } from './generation.js';
import { type Constraint, constraintOf, needsGrammar, type Opening } from './grammar/constraint.js';
import { type Guide, Guides } from './grammar/guides.js';
import { type DraftModel, ModelDrafter } from './model-drafter.js';
import type { Sharing } from './prefix-cache.js';
import { type Conventions, conventionsOf, markersOf } from './replies/conventions.js';
import { HARMONY, HARMONY_TURN, HarmonyReader } from './replies/harmony.js';
import { TaggedReader } from './replies/tagged-reader.js';
import { withParsedCalls, withToolsAsText } from './replies/tool-messages.js';
import { Reply, type ReplySettings } from './reply.js';
import { Completions } from './token-stream.js';

export interface CompleterSettings {
  tokenizer: Tokenizer | undefined;
  endTokens: readonly number[];
  prefixCache: boolean;
  draft: 'ngram' | DraftModel | false;
}

/** Enough to hold an opened or an empty piece of reasoning, even if it is spelt a byte at a time. */
const TAIL_TOKENS = 32;

/**
 * On SmolLM2-1.7B, a pass of 8 rows takes 3.4 times as long as one of a single row with AVX2, and about 1.5 times with
 * VNNI. A row of a draft brings its own experts' weights, and a wrong one makes a recurrent model read the rest again.
 */
function weightRowsOf({ engine, hasExperts, cache }: Network): number {
  if (hasExperts) return 1;
  const isNarrow = engine.device === 'cpu' && ['scalar', 'avx2', 'avx512bw'].includes(engine.instructionSet);
  return isNarrow || cache.layout.statePages > 0 ? 2 : 8;
}

export class Completer {
  readonly #conventions: Conventions;
  readonly #width: number;
  readonly #isRecurrent: boolean;
  readonly #weightRows: number;
  #guides: Guides | undefined;

  constructor(
    network: Network,
    private readonly settings: CompleterSettings,
  ) {
    this.#conventions = conventionsOf(settings.tokenizer?.templateText ?? '');
    this.#width = network.outputWidth;
    this.#isRecurrent = network.cache.layout.statePages > 0;
    this.#weightRows = weightRowsOf(network);
  }

  /** As the model's template needs them. */
  chatFor(
    given: readonly ChatMessage[],
    { toolUse }: GenerationSettings,
  ): [ChatMessage[], Pick<ChatOptions, 'tools'>] {
    const messages = withParsedCalls(given);
    const { templateText = '' } = this.settings.tokenizer ?? {};
    const showsCalls = templateText.includes('tool_calls') && !toolUse;
    if (this.#conventions.templateHasTools || showsCalls) return [messages, { tools: toolUse?.tools }];
    if (!toolUse && !messages.some(({ tool_calls: calls }) => calls?.length)) return [messages, {}];
    return [
      withToolsAsText(messages, toolUse?.tools ?? [], !/system role not supported/i.test(templateText)),
      {},
    ];
  }

  /** `isText` for a prompt that was given as a string, which the model only continues. */
  async complete(
    prompt: number[],
    isText: boolean,
    settings: GenerationSettings,
    signal: AbortSignal,
  ): Promise<Completions> {
    const { tokenizer, endTokens } = this.settings;
    const count = settings.maxTokens > 0 ? (settings.n ?? 1) : 0;
    const opening = settings.separateReasoning ? this.#openingOf(prompt, isText) : 'plain';
    const constraint = constraintOf(settings, opening);
    const guides = needsGrammar(constraint) ? await this.#openGuides(constraint, count, signal) : undefined;
    const generations = Array.from({ length: count }, (_, index) => {
      const text = guides ? tokenizer!.detokenizer.byteStream() : tokenizer?.stream(prompt);
      return new Generation([...prompt], {
        settings,
        index,
        endTokens,
        reply: new Reply({ stops: settings.stops, text, ...this.#readingOf(settings, opening) }),
        sharing: this.#sharingOf(prompt, settings),
        guide: guides?.[index],
        drafter: this.#drafterOf(prompt, settings, index),
        weightRows: this.#weightRows,
      });
    });
    return new Completions(generations, settings.signal);
  }

  /** Ends the tokenizer's thread and the grammar's. */
  async stop(reason: LowbitError): Promise<void> {
    await Promise.all([this.settings.tokenizer?.dispose(), this.#guides?.stop(reason)]);
  }

  #tokensOf(markers: readonly string[]): Map<number, string> {
    const ids = markers.map((marker) => [this.settings.tokenizer?.addedTokens.get(marker), marker] as const);
    return new Map(
      ids.flatMap(([id, marker]) => (id !== undefined && id < this.#width ? [[id, marker]] : [])),
    );
  }

  #openingOf(prompt: readonly number[], isText: boolean): Opening {
    const { calls, reasoning } = this.#conventions;
    if (!reasoning) return 'plain';
    const markers = this.#tokensOf(reasoning.markers);
    const stream = this.settings.tokenizer!.detokenizer.byteStream();
    const tail = prompt
      .slice(-TAIL_TOKENS)
      .map((token) => markers.get(token) ?? stream.push(token))
      .join('')
      .trimEnd();
    if (calls === HARMONY) return tail.endsWith(HARMONY_TURN) ? 'may-think' : 'plain';
    if (tail.endsWith(reasoning.open)) return 'thinking';
    return isText || tail.endsWith(reasoning.close) ? 'plain' : 'may-think';
  }

  #readingOf({ toolUse }: GenerationSettings, opening: Opening): Pick<ReplySettings, 'reader' | 'markers'> {
    const calls = toolUse && this.#conventions.calls;
    const reasoning = opening === 'plain' ? undefined : this.#conventions.reasoning;
    if (!calls && !reasoning) return {};
    const reader =
      this.#conventions.calls === HARMONY
        ? new HarmonyReader(calls !== undefined)
        : new TaggedReader({
            reasoning,
            isThinking: opening === 'thinking',
            calls,
            tools: toolUse?.callable ?? [],
          });
    return { reader, markers: this.#tokensOf(markersOf({ calls, reasoning })) };
  }

  #openGuides(constraint: Constraint, count: number, signal: AbortSignal): Promise<Guide[]> {
    const { tokenizer, endTokens } = this.settings;
    if (endTokens.length === 0)
      throw new LowbitError(
        'UNSUPPORTED_MODEL',
        'The model has no end token, so a constrained answer could not end.',
      );
    const { detokenizer, templateText } = tokenizer!;
    const { calls, reasoning, templateHasTools } = this.#conventions;
    this.#guides ??= new Guides({
      vocabulary: detokenizer.vocabulary,
      width: this.#width,
      endTokens,
      markers: this.#tokensOf(markersOf({ calls: templateHasTools ? calls : undefined, reasoning })),
      templateText,
    });
    return this.#guides.open(constraint, count, signal);
  }

  /** Every message ends with one of the tokens that end a reply. */
  #sharingOf(prompt: readonly number[], { cacheKey }: GenerationSettings): Sharing | undefined {
    const { prefixCache, endTokens } = this.settings;
    if (!prefixCache) return undefined;
    const sought = this.#isRecurrent ? prompt.slice(0, -1) : [];
    const boundaries = sought.flatMap((token, at) => (endTokens.includes(token) ? [at + 1] : []));
    return { key: cacheKey, promptLength: prompt.length, boundaries };
  }

  #drafterOf(
    prompt: readonly number[],
    settings: GenerationSettings,
    completion: number,
  ): Drafter | undefined {
    const { draft } = this.settings;
    if (typeof draft !== 'object') return draft ? new NgramDrafter() : undefined;
    const samplerAfter = (tokens: readonly number[]): Sampler =>
      settings.sampler(tokens, prompt.length, completion);
    return new ModelDrafter(draft, samplerAfter, this.#sharingOf(prompt, settings));
  }
}
