import type { Steps } from '../steps.js';
import { spellBytes } from './byte-level.js';
import { type Component, stringIn, unknownComponent } from './component.js';
import { patternIn } from './oniguruma.js';
import { precompiled } from './precompiled.js';
import { CONTROLS, MARKS, NONSPACING_MARKS, UNNORMALIZED } from './unicode-tables.js';

type Change = (text: string) => string;

export interface Normalizer {
  change: Change;
  /** Gives the same result when it takes a text in blocks. */
  local: boolean;
}

const BLOCK_LENGTH = 2 ** 15;
/** None of these joins the character before it. */
const BLOCK_START = /[ -~\u0410-\u044f\u4e00-\u9fff]/g;

const IDEOGRAPHS =
  /[\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\u{20000}-\u{2a6df}\u{2a700}-\u{2b81f}\u{2b920}-\u{2ceaf}\u{2f800}-\u{2fa1f}]/gu;
const WHITE_SPACE = /\p{White_Space}/u;

function replacing(characters: string, replacement: string): Change {
  const pattern = new RegExp(`[${characters}]`, 'gu');
  return (text) => text.replace(pattern, replacement);
}

function inOrder(changes: readonly (Change | false)[]): Change {
  return (text) => changes.reduce<string>((done, change) => (change ? change(done) : done), text);
}

function unicodeForm(form: string): Change {
  const newer = new RegExp(`([${UNNORMALIZED}])`, 'u');
  return (text) =>
    text
      .split(newer)
      .map((part, index) => (index % 2 ? part : part.normalize(form)))
      .join('');
}

/** Each character by itself, so a sigma at the end of a word does not take its final form. */
function lowercase(text: string): string {
  return text.replaceAll('Σ', 'σ').toLowerCase();
}

function bert({ clean_text, handle_chinese_chars, strip_accents, lowercase: lowers }: Component): Change {
  return inOrder([
    clean_text !== false && inOrder([replacing(CONTROLS, ''), replacing(String.raw`\p{White_Space}`, ' ')]),
    handle_chinese_chars !== false && ((text) => text.replace(IDEOGRAPHS, ' $& ')),
    (strip_accents ?? lowers) !== false && inOrder([unicodeForm('NFD'), replacing(NONSPACING_MARKS, '')]),
    lowers !== false && lowercase,
  ]);
}

export function spaceBefore(text: string, index: number): number {
  while (index > 0 && WHITE_SPACE.test(text[index - 1]!)) index--;
  return index;
}

export function spaceAfter(text: string, index: number): number {
  while (index < text.length && WHITE_SPACE.test(text[index]!)) index++;
  return index;
}

function replace(component: Component): Normalizer {
  const [pattern, content] = [patternIn(component), stringIn(component, 'content').replaceAll('$', '$$$$')];
  const local = (component.pattern as { String?: string }).String?.length === 1;
  return { change: (text) => text.replace(pattern, content), local };
}

export function normalizerOf(component: Component): Normalizer {
  const local = (change: Change): Normalizer => ({ change, local: true });
  switch (component.type) {
    case 'NFC':
    case 'NFD':
    case 'NFKC':
    case 'NFKD':
      return local(unicodeForm(component.type));
    case 'Lowercase':
      return local(lowercase);
    case 'BertNormalizer':
      return local(bert(component));
    case 'StripAccents':
      return local(replacing(MARKS, ''));
    case 'Nmt':
      return local(
        inOrder([
          replacing(String.raw`\x01-\x08\x0b\x0e-\x1f\x7f\x8f\x9f`, ''),
          replacing(String.raw`\t\n\f\r\u1680\u200b-\u200f\u2028\u2029\u2581\ufeff\ufffd`, ' '),
        ]),
      );
    case 'Precompiled':
      return local(precompiled(stringIn(component, 'precompiled_charsmap')));
    case 'ByteLevel':
      return local(spellBytes);
    case 'Replace':
      return replace(component);
    case 'Prepend': {
      const prefix = stringIn(component, 'prepend');
      return { change: (text) => text && prefix + text, local: false };
    }
    case 'Strip': {
      const { strip_left: left, strip_right: right } = component;
      const change: Change = (text) =>
        text.slice(left ? spaceAfter(text, 0) : 0, right ? spaceBefore(text, text.length) : undefined);
      return { change, local: false };
    }
    default:
      throw unknownComponent('normalizer', component);
  }
}

export function* normalize(normalizers: readonly Normalizer[], text: string): Steps<string> {
  for (const { change, local } of normalizers) {
    let [done, start] = ['', 0];
    while (local && text.length - start > BLOCK_LENGTH) {
      BLOCK_START.lastIndex = start + BLOCK_LENGTH;
      const end = BLOCK_START.exec(text)?.index ?? text.length;
      done += change(text.slice(start, end));
      start = end;
      yield;
    }
    text = done + change(text.slice(start));
  }
  return text;
}
