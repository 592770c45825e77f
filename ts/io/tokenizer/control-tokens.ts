// Which added tokens a chat's template may write, but its messages may not.
import { Origin } from '../jinja/text.js';
import { type AddedToken, idOf, type TokenizerDefinition } from './definition.js';
import type { Quoting } from './encoder.js';
import { endTokensOf } from './end-tokens.js';
import { Lexicon } from './output.js';

/** Runs of white space, and words that were added to the vocabulary, are text wherever they stand. */
const ORDINARY = /^[\p{White_Space}▁\p{Ll}\p{Lo}\p{M}\p{N}]+$/u;
const ROLE_TAG = /^[<[].*(system|user|assistant).*[>\]]$/i;
/** A model writes these within its own turn, and must read them back as it wrote them. */
const REPLY_MARKUP = /think|thought|reason|answer|(tool|function).?(call|sep)|arg.?(key|value)/i;

/** What the templates write, and what they look for in messages. */
export interface TemplateTexts {
  written: readonly string[];
  sought: readonly string[];
}

/** Whether a template holds the token, or its two ends, as in `'<|' + role + '|>'`. */
function writes(texts: string, { content }: AddedToken): boolean {
  if (texts.includes(content)) return true;
  return [...content.matchAll(/[\p{L}_]+/gu), ...content.matchAll(/\p{L}+/gu)].some(({ index, 0: word }) => {
    const [before, after] = [content.slice(0, index), content.slice(index + word.length)];
    return /\P{L}/u.test(before + after) && texts.includes(`${before}\0`) && texts.includes(`\0${after}`);
  });
}

export class ControlTokens {
  readonly #lexicon: Lexicon;
  readonly #inReplies = new Set<number>();

  constructor(definition: TokenizerDefinition, { written, sought }: TemplateTexts) {
    // A zero marks each place where a template may put a value.
    const texts = `\0${written.join('\0').replace(/%s|\{\w*\}/g, '\0')}\0`;
    const listed = [definition.settings.chat_control_tokens].flat().map((token) => idOf(definition, token));
    const ends = endTokensOf(definition);
    const barred = new Set<number>();
    for (const token of definition.added.values()) {
      const { id, content } = token;
      if (token.special || ends.includes(id) || ROLE_TAG.test(content)) {
        barred.add(id);
      } else if (listed.includes(id) || (!ORDINARY.test(content) && writes(texts, token))) {
        barred.add(id);
        if (REPLY_MARKUP.test(content) || sought.includes(content)) this.#inReplies.add(id);
      }
    }
    this.#lexicon = new Lexicon(barred);
  }

  /** For a rendered prompt with these origins. */
  quoting(origins: string): Quoting {
    return {
      lexicon: this.#lexicon,
      allows: ({ id }, start, end) => {
        if (!this.#lexicon.barred.has(id)) return true;
        const other = this.#inReplies.has(id) ? Origin.assistant : Origin.template;
        for (let i = start; i < end; i++)
          if (origins[i] !== Origin.template && origins[i] !== other) return false;
        return true;
      },
    };
  }
}
