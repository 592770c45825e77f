"""Records in test/fixtures/config-fields.json every field that transformers and sentence-transformers save, and what
some of the rarer ones do to a tiny model's outputs.

Usage: python test/reference/config_fields.py
"""

import json
import shutil
import tempfile
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer
from transformers import AutoConfig

from fixtures import load_model, logits_of, significant, write_fixture, write_tiny_models

IDS = list(range(3, 43))
TEXT = "five quick zebras"
DECODERS = {
    "a Mistral with layer_types": (
        "llama-head-dim",
        {"model_type": "mistral", "sliding_window": 5, "layer_types": ["full_attention", "sliding_attention"]},
    ),
    "GPT-2 under the usual names": ("gpt2", {"num_attention_heads": 1}),
}
ENCODER = {"prompts": {"query": "ask: ", "document": ""}, "default_prompt_name": "query", "truncate_dim": 20}


def last_logits(folder):
    return significant(logits_of(load_model(folder), IDS)[-1].tolist(), 6)


def changed(root, name, changes):
    folder = shutil.copytree(root / name, root / "changed", dirs_exist_ok=True)
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | changes))
    logits = last_logits(folder)
    shutil.rmtree(folder)
    return {"model": name, "changes": changes, "logits": logits}


def with_stored_head(root):
    """The head is the embedding with its rows reversed."""
    path = root / "llama" / "model.safetensors"
    tensors = load_file(path)
    save_file(tensors | {"lm_head.weight": torch.flip(tensors["model.embed_tokens.weight"], [0])}, path)
    return changed(root, "llama", {"tie_word_embeddings": True})


def saved_encoder(root):
    SentenceTransformer(str(root / "bert-cls-normalized"), **ENCODER).save(str(root / "saved"))
    paths = [path for path in (root / "saved").rglob("*.json") if not path.name.startswith("tokenizer")]
    files = {str(path.relative_to(root / "saved")): json.loads(path.read_text()) for path in sorted(paths)}
    vector = SentenceTransformer(str(root / "saved")).encode(TEXT)
    return {"files": files, "text": TEXT, "vector": significant(vector.tolist(), 6)}


if __name__ == "__main__":
    kinds = ["gpt2", "llama", "mistral", "qwen2", "qwen3", "bert"]
    defaults = {kind: json.loads(AutoConfig.for_model(kind).to_json_string(use_diff=False)) for kind in kinds}
    with tempfile.TemporaryDirectory() as temp:
        write_tiny_models(temp)
        decoders = {name: changed(Path(temp), *case) for name, case in DECODERS.items()}
        fixture = {"ids": IDS, "defaults": defaults, "decoders": decoders, "encoder": saved_encoder(Path(temp))}
        write_fixture("config-fields.json", fixture | {"storedHead": with_stored_head(Path(temp))})
