"""Finds which characters Python's tokenizers puts in each class, and writes ts/io/tokenizer/unicode-tables.ts.

Its tables are of older versions of Unicode than Node's, and models were trained with them.

Usage: python test/reference/unicode_tables.py, with the newest Node on the path
"""

import json
import subprocess
import textwrap

from tokenizers import normalizers, pre_tokenizers

from fixtures import ROOT

CHARACTERS = [chr(code) for code in range(0x110000) if not 0xD800 <= code < 0xE000]
NFKD = normalizers.NFKD().normalize_str

# Between marks of the highest and the lowest combining class, any other mark changes place.
NODE_NORMALIZES = """
const found = [];
for (let code = 0; code < 0x110000; code++) {
  const one = String.fromCodePoint(code), parts = one.normalize('NFD'), probe = `\\u0345${one}\\u0334`;
  if (one.normalize('NFKD') !== one || probe.normalize('NFD') !== probe)
    found.push([one, parts !== one && parts.normalize('NFC') === one ? [...parts][0] : one]);
}
console.log(JSON.stringify(found));
"""


def dropped_by(normalizer):
    return {one for one in CHARACTERS if not normalizer.normalize_str(one)}


def bert(**options):
    off = {"clean_text": False, "handle_chinese_chars": False, "strip_accents": False, "lowercase": False}
    return normalizers.BertNormalizer(**(off | options))


def unnormalized():
    """With the first part of each new composite, which Node would otherwise compose."""
    found = json.loads(subprocess.run(["node", "-e", NODE_NORMALIZES], check=True, stdout=subprocess.PIPE).stdout)
    probes = ((pair, f"\u0345{pair[0]}\u0334") for pair in found)
    return {one for pair, probe in probes if NFKD(probe) == probe for one in pair}


def character_class(characters):
    codes = sorted(map(ord, characters))
    known = set(codes)
    starts, ends = [code for code in codes if code - 1 not in known], [code for code in codes if code + 1 not in known]
    ranges = (f"{start:x}" if start == end else f"{start:x}-{end:x}" for start, end in zip(starts, ends))
    return textwrap.fill(" ".join(ranges), 110, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)


if __name__ == "__main__":
    split = pre_tokenizers.Punctuation().pre_tokenize_str
    tables = {
        "CONTROLS": ("What BERT's normalizer cleans away.", dropped_by(bert(clean_text=True))),
        "NONSPACING_MARKS": ("What BERT's normalizer takes for accents.", dropped_by(bert(strip_accents=True))),
        "MARKS": ("What StripAccents removes.", dropped_by(normalizers.StripAccents())),
        "PUNCTUATION": ("With the symbols of ASCII.", {one for one in CHARACTERS if len(split(f"a{one}")) == 2}),
        "UNNORMALIZED": ("Too new for NFC and its like to change, move or join.", unnormalized()),
    }
    source = """// Classes of characters as Python's tokenizers has them. Written by test/reference/unicode_tables.py.

/** The inside of a regular expression's brackets. */
function characters(ranges: string): string {
  return ranges.replace(/\\w+/g, '\\\\u{$&}').replace(/\\s/g, '');
}
"""
    for name, (comment, members) in tables.items():
        source += f"\n/** {comment} */\nexport const {name} = characters(`\n{character_class(members)}`);\n"
    (ROOT / "ts" / "io" / "tokenizer" / "unicode-tables.ts").write_text(source)
