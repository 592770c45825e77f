"""Records in test/fixtures/tokenizer-stages.json what Python gives for seeded texts: tokenizers with each kind of stage,
and transformers with each kind of side file. The vocabularies are trained here, on those texts.

Usage: python test/reference/tokenizer_stages.py
"""

import hashlib
import json
import subprocess
import tempfile
from pathlib import Path

import sentencepiece
from tokenizers import Regex, Tokenizer, models, processors, trainers
from tokenizers import normalizers as norm
from tokenizers import pre_tokenizers as pre
from transformers import AutoTokenizer

from fixtures import ROOT, write_fixture

COUNT = 200
SPECIAL = ["<unk>", "<s>", "</s>"]
BEHAVIORS = ["removed", "isolated", "merged_with_previous", "merged_with_next", "contiguous"]


def seeded_texts(count):
    command = ["npx", "tsx", "test/support/seeded-texts.ts", str(count)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def digests(ids):
    size = len(ids) // 10
    groups = (json.dumps(ids[start : start + size], separators=(",", ":")) for start in range(0, len(ids), size))
    return " ".join(hashlib.sha256(group.encode()).hexdigest()[:6] for group in groups)


def trained(texts, model, trainer, pre_tokenizer=None, **options):
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer = pre_tokenizer
    tokenizer.train_from_iterator(texts, trainer(special_tokens=SPECIAL, show_progress=False, **options))
    return json.loads(tokenizer.to_str())["model"]


def train_models(texts):
    """Trained without splitting where they can be, so that a wrong split changes the ids."""
    short = {"vocab_size": 600, "max_token_length": 5}
    few = {"vocab_size": 400, "limit_alphabet": 150}
    unsplit, words = pre.ByteLevel(add_prefix_space=False, use_regex=False), pre.WhitespaceSplit()
    bpe, by_bpe = models.BPE(unk_token="<unk>"), trainers.BpeTrainer
    marked = [text.replace(" ", "▁") for text in texts[::2]] + texts[1::2]
    affixes = {"continuing_subword_prefix": "##", "end_of_word_suffix": "</w>"}
    found = {
        "bytes": trained(texts, models.BPE(), by_bpe, unsplit, initial_alphabet=pre.ByteLevel.alphabet(), **short),
        "characters": trained(marked, bpe, by_bpe, limit_alphabet=200, **short),
        "affixes": trained(texts, bpe, by_bpe, words, **few, **affixes),
        "wordpiece": trained(texts, models.WordPiece(unk_token="<unk>"), trainers.WordPieceTrainer, words, **few),
        "wordlevel": trained(
            texts, models.WordLevel(unk_token="<unk>"), trainers.WordLevelTrainer, words, vocab_size=99
        ),
    }
    # Scores that are exact in binary keep ties the same in every language.
    pieces = [[token, -1 - index % 37 / 4] for token, index in found["characters"]["vocab"].items()]
    byte_tokens = [f"<0x{byte:02X}>" for byte in range(256)]
    found["unigram"] = {"type": "Unigram", "unk_id": 0, "vocab": pieces + [[token, 0.0] for token in byte_tokens]}
    vocab = found["characters"]["vocab"]
    vocab |= {token: len(vocab) + byte for byte, token in enumerate(byte_tokens)}
    found["characters"] |= {"byte_fallback": True, "fuse_unk": True}
    return found


def charsmap():
    """Compiles a few rules, and takes field 2 of field 3 of the protocol buffer."""

    def varint(data, at):
        end = next(index for index in range(at, len(data)) if data[index] < 128) + 1
        return sum((byte & 127) << 7 * index for index, byte in enumerate(data[at:end])), end

    def field(data, wanted, at=0):
        while True:
            key, at = varint(data, at)
            size, at = varint(data, at)
            if key >> 3 == wanted:
                return data[at : at + size]
            at += size if key & 7 == 2 else 0

    rules = ["65 301\tE9", "FB01\t66 69", "A\t20", "D\t20", "200B\t", "FF76 FF9E\t30AC", "FF76\t30AB", "61\t41"]
    with tempfile.NamedTemporaryFile("w") as table:
        table.write("\n".join(rules) + "\n")
        table.flush()
        proto = sentencepiece.SentencePieceNormalizer(rule_tsv=table.name).serialized_model_proto()
    return field(field(proto, 3), 2)


def added(content, **flags):
    plain = dict.fromkeys(["single_word", "lstrip", "rstrip", "normalized", "special"], False)
    return {"id": 0, "content": content} | plain | flags


def flagged(**flags):
    tokens = [added("<left>", lstrip=True), added("<right>", rstrip=True), added("<both>", lstrip=True, rstrip=True)]
    tokens += [added("word", single_word=True), added("<Tool>"), added("<s>", special=True), added("<s> the")]
    return [token | flags for token in tokens]


def stage_cases():
    """Each is a model, and what it adds to tokenizer.json."""
    llama = norm.Sequence([norm.Prepend("▁"), norm.Replace(" ", "▁")])
    plain = [norm.NFC, norm.NFD, norm.NFKC, norm.NFKD, norm.Lowercase, norm.StripAccents, norm.Nmt, norm.Strip]
    for stage in [
        *(kind() for kind in plain),
        norm.Strip(left=False),
        norm.BertNormalizer(),
        norm.BertNormalizer(lowercase=False),
        norm.BertNormalizer(clean_text=False, handle_chinese_chars=False, strip_accents=False),
        norm.Replace(Regex(r"\s{2,}|^\w|\d$"), "$&"),
        norm.Replace("it's", ""),
        norm.Precompiled(charsmap()),
        llama,
    ]:
        yield "characters", {"normalizer": stage}
    yield "bytes", {"normalizer": norm.ByteLevel()}

    schemes = ["always", "first", "never"]
    for stage in [
        *(kind() for kind in [pre.BertPreTokenizer, pre.Whitespace, pre.WhitespaceSplit, pre.Punctuation, pre.Digits]),
        *(pre.Split(Regex(r"\s|[aeiou]"), how, invert=invert) for how in BEHAVIORS for invert in (False, True)),
        *(pre.Metaspace(prepend_scheme=scheme, split=split) for scheme in schemes for split in (False, True)),
        pre.Split(Regex(r"\b|\d*"), "isolated"),
        pre.Split(Regex(r"[[:upper:]]\h|[\p{Han}&&[^東]]++|\p{Hiragana}"), "isolated"),
        pre.Split(Regex(r"[\p{Lu}\p{M}]*\p{Ll}+(?i:'s)?|[^\w\s]+|\W"), "isolated"),
        pre.Split(".", "merged_with_next"),
        pre.Punctuation("contiguous"),
        pre.Digits(individual_digits=True),
        pre.CharDelimiterSplit("e"),
        pre.FixedLength(3),
        pre.Sequence([pre.WhitespaceSplit(), pre.Metaspace(prepend_scheme="first")]),
    ]:
        yield "characters", {"pre_tokenizer": stage, "added_tokens": [added("<s>", special=True)]}

    words = r"(?i:'s|'t|'ll)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
    gpt2, spelt = pre.ByteLevel(add_prefix_space=False), pre.ByteLevel(add_prefix_space=False, use_regex=False)
    for stage in [
        gpt2,
        pre.ByteLevel(add_prefix_space=True),
        pre.Sequence([pre.Split(Regex(words), "isolated"), spelt]),
        pre.Sequence([pre.Punctuation("contiguous"), gpt2, pre.Digits(), pre.Split(Regex("[0-9]{3}"), "isolated")]),
    ]:
        yield "bytes", {"pre_tokenizer": stage, "added_tokens": flagged()}

    for normalizer in [None, llama, norm.Lowercase(), norm.Strip()]:
        for normalized in (False, True):
            stages = {"normalizer": normalizer, "pre_tokenizer": pre.Metaspace(prepend_scheme="first", split=False)}
            yield "characters", stages | {"added_tokens": flagged(normalized=normalized)}

    spaces = {"pre_tokenizer": pre.WhitespaceSplit()}
    for changes in [{"byte_fallback": False}, {"byte_fallback": False, "fuse_unk": False}]:
        yield "characters", {"model": changes}
    yield "characters", {"model": {"byte_fallback": False, "unk_token": None}}
    yield "characters", spaces | {"model": {"ignore_merges": True, "merges": []}}
    yield "wordpiece", spaces | {"model": {"max_input_chars_per_word": 5}}
    yield "unigram", {"model": {"byte_fallback": True}, "pre_tokenizer": pre.Metaspace()}
    yield from ((name, spaces) for name in ["affixes", "wordpiece", "wordlevel", "unigram"])

    marks = [("<s>", 1), ("</s>", 2)]
    template = processors.TemplateProcessing(single="<s> <s> $A </s>", special_tokens=marks)
    for stage in [processors.BertProcessing(*marks), processors.RobertaProcessing(*marks), template]:
        yield "wordlevel", spaces | {"post_processor": stage}
    yield "wordlevel", spaces | {"post_processor": processors.Sequence([processors.ByteLevel(), template])}


def folder_cases():
    """Each is a model, the stages of tokenizer.json or the names of older files, and the other files."""
    pair, config = ["vocab.json", "merges.txt"], "tokenizer_config.json"
    gpt2 = {"pre_tokenizer": pre.ByteLevel(add_prefix_space=False)}
    generic = {"tokenizer_class": "PreTrainedTokenizerFast"}
    bert = {"tokenizer_class": "BertTokenizer", "unk_token": "<unk>", "cls_token": "<s>", "sep_token": "</s>"}
    cased = {"do_lower_case": False, "strip_accents": True, "tokenize_chinese_chars": False}
    yield "wordpiece", ["vocab.txt"], {config: bert}
    yield "wordpiece", ["vocab.txt"], {config: bert | cased, "added_tokens.json": {"<Tool>": 901, "<left>": 900}}
    stages = {"normalizer": norm.BertNormalizer(), "pre_tokenizer": pre.BertPreTokenizer()}
    yield (
        "wordpiece",
        stages | {"post_processor": processors.BertProcessing(("</s>", 2), ("<s>", 1))},
        {config: bert | cased | {"pad_token": "<unk>", "mask_token": "<unk>"}},
    )
    yield "bytes", pair, {"config.json": {"model_type": "gpt2"}}
    yield "bytes", pair, {config: {"tokenizer_class": "GPT2Tokenizer", "add_prefix_space": True, "add_bos_token": True}}
    yield "bytes", pair, {config: {"tokenizer_class": "Qwen2Tokenizer", "eos_token": "<|im_end|>"}}
    yield "bytes", pair, {config: {"tokenizer_class": "RobertaTokenizer", "pad_token": "<unk>"}}
    yield (
        "bytes",
        gpt2,
        {config: {"tokenizer_class": "GPT2Tokenizer", "add_prefix_space": True, "eos_token": "<|endoftext|>"}},
    )
    yield "bytes", gpt2, {config: generic | {"add_prefix_space": True, "add_bos_token": True, "bos_token": "<s>"}}
    yield "bytes", gpt2, {config: generic | {"split_special_tokens": True, "eos_token": "</s>"}}
    yield "bytes", gpt2, {config: generic | {"extra_special_tokens": {"image_token": "<left>"}, "x_token": "<both>"}}
    listed = {"600": added("<left>", rstrip=True), "601": added("<right>", lstrip=True, special=True)}
    yield (
        "bytes",
        gpt2 | {"added_tokens": [added("<left>")]},
        {
            config: generic
            | {
                "added_tokens_decoder": {
                    key: {k: v for k, v in one.items() if k != "id"} for key, one in listed.items()
                }
            }
        },
    )
    yield (
        "bytes",
        gpt2,
        {
            config: generic | {"eos_token": "<left>", "additional_special_tokens": ["<both>"]},
            "special_tokens_map.json": {"eos_token": {"content": "<right>", "rstrip": True, "normalized": False}},
        },
    )
    padding = {"strategy": {"Fixed": 64}, "direction": "Right", "pad_id": 0, "pad_type_id": 0, "pad_token": "<unk>"}
    truncation = {"max_length": 8, "strategy": "LongestFirst", "stride": 0}
    yield "bytes", gpt2 | {"truncation": truncation, "padding": padding}, {config: generic | {"pad_token": "<unk>"}}
    llama = {"tokenizer_class": "LlamaTokenizer", "unk_token": "<unk>", "bos_token": "<s>", "eos_token": "</s>"}
    yield (
        "characters",
        {"normalizer": norm.Sequence([norm.Prepend("▁"), norm.Replace(" ", "▁")])},
        {config: llama | {"add_prefix_space": False}},
    )


def as_json(stages):
    plain = (dict, list, type(None))
    return {key: one if isinstance(one, plain) else json.loads(one.__getstate__()) for key, one in stages.items()}


def definition(model, stages):
    return {"added_tokens": []} | stages | {"model": model | stages.get("model", {})}


def write_folder(folder, model, form, files):
    older = {
        "vocab.txt": lambda: "".join(f"{token}\n" for token in sorted(model["vocab"], key=model["vocab"].get)),
        "vocab.json": lambda: json.dumps(model["vocab"]),
        "merges.txt": lambda: "#version: 0.2\n" + "".join(f"{left} {right}\n" for left, right in model["merges"]),
    }
    if isinstance(form, dict):
        files = files | {"tokenizer.json": definition(model, form)}
    else:
        for name in form:
            (folder / name).write_text(older[name]())
    for name, content in files.items():
        (folder / name).write_text(json.dumps(content))


if __name__ == "__main__":
    texts = seeded_texts(COUNT)
    trained_models = train_models([text.replace("\0", "") for text in texts[:-1]])
    fixture = {"count": COUNT, "models": trained_models, "stages": [], "folders": []}
    for name, stages in stage_cases():
        tokenizer = Tokenizer.from_str(json.dumps(definition(trained_models[name], as_json(stages))))
        fixture["stages"].append([name, as_json(stages), digests([tokenizer.encode(text).ids for text in texts])])
    for name, form, files in folder_cases():
        form = as_json(form) if isinstance(form, dict) else form
        with tempfile.TemporaryDirectory() as folder:
            write_folder(Path(folder), trained_models[name], form, files)
            tokenizer = AutoTokenizer.from_pretrained(folder)
        fixture["folders"].append([name, form, files, digests([tokenizer.encode(text) for text in texts])])
    write_fixture("tokenizer-stages.json", fixture)
