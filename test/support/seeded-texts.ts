// Texts in many scripts, with the characters that tokenizers disagree about. Run as a script, it prints them.
import { createHash } from 'node:crypto';
import { pathToFileURL } from 'node:url';

const WORDS =
  `the river The RIVER it's WE'LL don’t naïve café cafe\u0301 Ångström Straße İstanbul ǅungla ſ 'ſ ΟΔΟΣ Σοφός
  Жук ёлка Ѐ 東京都 ｶﾞｷﾞ ひらがな が \u304b\u3099 한국어 \u1112\u1161\u11ab ภาษาไทย น้ำ हिन्दी क़ বাংলা தமிழ் العَرَبِيَّة עִבְרִית ქართული
  አማርኛ Việt 3.14159 1234567 ٣٤٥ ４２ x² ½ Ⅻ ﬁn ™ ℃ … ¡ ¿ « » — ‑ $5 a+b=c ^_^ \`x\` http://a.example/b_c?d=1 ## ##ing ▁ Ġ
  😀 👩‍🚀 👍🏽 🇯🇵 ❤️ 🥲 𝐀 𠀀 𫠠 ㋿ 🅬 a\u1df6\u0323 \u{11935}\u{11930} ⹃ <s> </s> <unk> <mask> [CLS] [MASK] <|endoftext|> <|im_end|>
  <extra_id_1> <tool> <Tool> <left> <right> <both> word __proto__ constructor`.split(/\s+/);

const GAPS = [
  ...' '.repeat(8),
  ...'||  |    |\n|\n\n|\r\n|\t| \n |, |. |!!'.split('|'),
  ...'\0\x01\x0b\x1c\x7f\x85\xa0\xad\u180e\u2003\u200b\u200d\u2028\u3000\ue000\ufeff\ufffd',
];

/** Blocks that have not grown since Unicode 15, which every supported Node knows. */
const BLOCKS = [
  [0x20, 0x7e],
  [0xa0, 0x24f],
  [0x300, 0x52f],
  [0x590, 0x6ff],
  [0x900, 0x9ff],
  [0xe00, 0xeff],
  [0x1e00, 0x20bf],
  [0x2100, 0x23ff],
  [0x3000, 0x30ff],
  [0x3200, 0x33ff],
  [0x4e00, 0x9fff],
  [0xac00, 0xd7a3],
  [0xfb00, 0xfb4f],
  [0xff00, 0xffef],
  [0x1d400, 0x1d7ff],
  [0x1f300, 0x1f64f],
];

export function seededTexts(count: number) {
  let state = 1;
  const below = (limit: number) => (state = (state * 48_271) % 2_147_483_647) % limit;
  const pick = <Item>(items: Item[]) => items[below(items.length)];
  const word = () => {
    if (below(4) > 0) return pick(WORDS).repeat(below(40) > 0 ? 1 : 1 + below(40));
    const [first, last] = pick(BLOCKS);
    return String.fromCodePoint(
      ...Array.from({ length: 1 + below(6) }, () => first + below(last - first + 1)),
    );
  };
  const text = () =>
    Array.from({ length: 1 + below(24) }, (_, i) => (i % 2 ? pick(GAPS) : word()))
      .slice(below(2))
      .join('');
  const texts = Array.from({ length: count - 1 }, text);
  // Longer than the blocks that a text is normalized in.
  return [...texts, Array.from({ length: 1500 }, text).join('').replace(/[<[]/g, '')];
}

/** As `digests` in test/reference/tokenizer_stages.py: one for each tenth of the texts. */
export function digestsOf(ids: ArrayLike<number>[]) {
  const size = ids.length / 10;
  return Array.from({ length: 10 }, (_, group) => {
    const lists = ids.slice(group * size, (group + 1) * size).map((list) => Array.from(list));
    return createHash('sha256').update(JSON.stringify(lists)).digest('hex').slice(0, 6);
  }).join(' ');
}

if (import.meta.url === pathToFileURL(process.argv[1]).href)
  console.log(JSON.stringify(seededTexts(Number(process.argv[2]))));
