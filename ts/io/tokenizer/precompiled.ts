// SentencePiece's compiled normalization rules.
//
//   | bytes of the trie: u32 | a double-array trie over UTF-8, in Darts' units of 32 bits | texts that end in a zero |

/** Python's tokenizers looks a whole grapheme up only when it is shorter than this, in bytes. */
const SHORT_GRAPHEME = 6;

/** Enough of Unicode's rules for graphemes so short. */
const GRAPHEME =
  /\r\n|(?![\p{Join_Control}\p{Grapheme_Extend}])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]|.[\p{M}\p{Grapheme_Extend}\p{Emoji_Modifier}\p{Join_Control}\u0e33\u0eb3]*/gsu;

const REMEMBERED_GRAPHEMES = 50_000;

export function precompiled(base64: string): (text: string) => string {
  const map = Buffer.from(base64, 'base64');
  const textsAt = map.length >= 8 ? 4 + map.readUInt32LE(0) : Infinity;
  if (textsAt > map.length || textsAt < 8) throw new Error('the precompiled_charsmap is damaged');
  const unitAt = (index: number): number => (8 + 4 * index <= textsAt ? map.readUInt32LE(4 + 4 * index) : 0);
  const offsetOf = (unit: number): number => (unit >>> 10) << ((unit & 0x200) >>> 6);

  /** The rule of the shortest prefix that has one. */
  const lookUp = (text: string): string | undefined => {
    let node = offsetOf(unitAt(0));
    for (const byte of Buffer.from(text)) {
      const unit = unitAt((node ^= byte));
      if (byte === 0 || (unit & 0x800000ff) !== byte) return undefined;
      node ^= offsetOf(unit);
      if (unit & 0x100) {
        const start = textsAt + (unitAt(node) & 0x7fffffff);
        return map.toString('utf8', start, map.indexOf(0, start));
      }
    }
    return undefined;
  };

  const known = new Map<string, string>();
  const replace = (grapheme: string): string => {
    if (Buffer.byteLength(grapheme) >= SHORT_GRAPHEME) return Array.from(grapheme, replace).join('');
    let result = known.get(grapheme);
    if (result === undefined) {
      result = lookUp(grapheme) ?? Array.from(grapheme, (one) => lookUp(one) ?? one).join('');
      if (known.size < REMEMBERED_GRAPHEMES) known.set(grapheme, result);
    }
    return result;
  };
  return (text) => text.replace(GRAPHEME, (grapheme) => known.get(grapheme) ?? replace(grapheme));
}
