"""Has PEFT save tiny seeded adapters, and records them with their outputs in test/fixtures/adapters.json.

Usage: python test/reference/adapters.py
"""

import base64
import tempfile
from pathlib import Path

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

from fixtures import significant, write_fixture

IDS = [1, 5, 2, 8]
COMMON = {"vocab_size": 9, "bos_token_id": 0, "eos_token_id": 0, "max_position_embeddings": 8}
COMMON |= {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}
LLAMA = {"model_type": "llama", "intermediate_size": 12, "num_key_value_heads": 1}
BASES = {
    "llama": LLAMA,
    "tied": {**LLAMA, "tie_word_embeddings": True, "attention_bias": True},
    "gpt2": {"model_type": "gpt2", "n_inner": 12},
}
CASES = {
    "every projection": ("llama", {"target_modules": "all-linear"}),
    "ranks and alphas by pattern, rank-stabilised": (
        "llama",
        {"use_rslora": True, "rank_pattern": {"q_proj": 3}, "alpha_pattern": {r"^model.layers.0.*\.v_proj": 9}},
    ),
    "a transposed layer, under another prefix": (
        "gpt2",
        {"target_modules": ["c_attn", "c_fc"], "fan_in_fan_out": True},
    ),
    "trained biases": ("tied", {"bias": "all"}),
    "a bias of its own": ("tied", {"lora_bias": True}),
    "a table and a head": ("llama", {"target_modules": ["embed_tokens", "lm_head"]}),
    "the table of a tied pair": ("tied", {"target_modules": ["embed_tokens"]}),
    "the head of a tied pair": ("tied", {"target_modules": ["lm_head"]}),
    "a pair that stays tied": ("tied", {"target_modules": ["embed_tokens"], "ensure_weight_tying": True}),
    "a whole table of a tied pair": ("tied", {"modules_to_save": ["embed_tokens", "input_layernorm"]}),
    "a whole pair that stays tied": ("tied", {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True}),
    "added tokens": ("llama", {"modules_to_save": ["embed_tokens", "lm_head"], "tokens": 11}),
    "added tokens in a tied pair": ("tied", {"tokens": 11}),
}


def shake(model):
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data += 0.3 * torch.randn_like(parameter)


def files_of(folder, *names):
    return {name: base64.b64encode((folder / name).read_bytes()).decode() for name in names}


def save_base(folder, config):
    # GPT-2's own checkpoint has no prefix before its names.
    kind = AutoModel if config["model_type"] == "gpt2" else AutoModelForCausalLM
    model = kind.from_config(AutoConfig.for_model(**COMMON, **config))
    shake(model)
    model.save_pretrained(folder)
    return files_of(folder, "config.json", "model.safetensors")


def load_base(folder, tokens):
    model = AutoModelForCausalLM.from_pretrained(folder)
    if tokens:
        model.resize_token_embeddings(tokens, mean_resizing=False)
    return model


def save_adapter(root, name, base, settings):
    tokens = settings.pop("tokens", None)
    trained = get_peft_model(load_base(root / base, tokens), LoraConfig(r=2, lora_alpha=4, **settings))
    shake(trained)
    trained.save_pretrained(root / name)
    config = root / name / "adapter_config.json"
    config.write_text(config.read_text().replace(str(root / base), "BASE"))
    loaded = PeftModel.from_pretrained(load_base(root / base, tokens), root / name).eval()
    logits = loaded(input_ids=torch.tensor([IDS])).logits
    files = files_of(root / name, "adapter_config.json", "adapter_model.safetensors")
    return {"base": base, "files": files, "logits": significant(logits.flatten().tolist(), 7)}


if __name__ == "__main__":
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as temp:
        bases = {name: save_base(Path(temp) / name, config) for name, config in BASES.items()}
        cases = {name: save_adapter(Path(temp), name, *case) for name, case in CASES.items()}
    write_fixture("adapters.json", {"ids": IDS, "bases": bases, "cases": cases})
