"""Trains small tokenizers of each family on examples/sample.txt, and records in test/fixtures/tokenizers.json the
ids and text that Python's tokenizers gives with them.

Usage: python test/reference/tokenizer_cases.py
"""

import json

from tokenizers import Regex, Tokenizer, decoders, models, normalizers, processors, trainers
from tokenizers import pre_tokenizers as pre

from fixtures import ROOT, TRICKY_TEXT, write_fixture

SAMPLE = (ROOT / "examples" / "sample.txt").read_text()
# The repeats give the vocabulary merges that show whether odd spaces and numerals were split correctly.
CORPUS = SAMPLE.splitlines() + [TRICKY_TEXT] * 12
TEXTS = [
    "",
    " ",
    "the river",
    " the river ",
    TRICKY_TEXT,
    "\ufeffЖук 🐞 ก้า",
    "<s>one</s> two <tool> three<s>",
    "t" + "he" * 40 + " " * 40 + "🐞" * 20,
    SAMPLE[:300],
]
WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
SPECIAL = ["<unk>", "<s>", "</s>"]
BOS = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 1)])


def trained(pre_tokenizer, size, **options):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizer
    trainer = trainers.BpeTrainer(vocab_size=size, special_tokens=SPECIAL, show_progress=False, **options)
    tokenizer.train_from_iterator(CORPUS, trainer)
    model = json.loads(tokenizer.to_str())["model"]
    return model["vocab"], [tuple(merge) for merge in model["merges"]]


def assemble(model, **stages):
    tokenizer = Tokenizer(model)
    for name, stage in stages.items():
        setattr(tokenizer, name, stage)
    tokenizer.add_special_tokens(SPECIAL)
    tokenizer.add_tokens(["<tool>"])
    return tokenizer


def byte_level(pre_tokenizer, **stages):
    # Trained without splitting into words, so that a wrong split changes the ids.
    unsplit = pre.ByteLevel(add_prefix_space=False, use_regex=False)
    model = models.BPE(*trained(unsplit, 520, initial_alphabet=pre.ByteLevel.alphabet()))
    return assemble(model, pre_tokenizer=pre_tokenizer, decoder=decoders.ByteLevel(), **stages)


def sentencepiece(**stages):
    vocab, merges = trained(pre.Metaspace(split=False), 300)
    for byte in range(256):
        vocab[f"<0x{byte:02X}>"] = len(vocab)
    model = models.BPE(vocab, merges, unk_token="<unk>", fuse_unk=True, byte_fallback=True)
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", left=1)]
    return assemble(model, decoder=decoders.Sequence(steps), post_processor=BOS, **stages)


def record(tokenizer):
    cases = []
    for text in TEXTS:
        ids = tokenizer.encode(text).ids
        plain = tokenizer.encode(text, add_special_tokens=False).ids
        cases.append({"text": text, "ids": ids, "added": len(ids) - len(plain), "decoded": tokenizer.decode(ids)})
    return {"definition": json.loads(tokenizer.to_str()), "cases": cases}


if __name__ == "__main__":
    gpt2_words = pre.ByteLevel(add_prefix_space=False)
    llama3_words = [pre.Split(Regex(WORDS), "isolated"), pre.ByteLevel(add_prefix_space=False, use_regex=False)]
    families = {
        "gpt2": byte_level(gpt2_words),
        "smollm": byte_level(pre.Sequence([pre.Digits(individual_digits=True), gpt2_words])),
        "llama3": byte_level(pre.Sequence(llama3_words), post_processor=BOS, normalizer=normalizers.NFC()),
        "llama2": sentencepiece(
            normalizer=normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
        ),
        "metaspace": sentencepiece(pre_tokenizer=pre.Metaspace(prepend_scheme="first", split=False)),
        "metaspace-split": sentencepiece(pre_tokenizer=pre.Metaspace(prepend_scheme="always", split=True)),
    }
    write_fixture("tokenizers.json", {name: record(tokenizer) for name, tokenizer in families.items()})
