"""Writes a Llama-shaped checkpoint of random weights. Usage: make_llama.py FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np
from safetensors.numpy import save_file

WIDTH, INNER, DEPTH, VOCABULARY, HEADS, KEY_HEADS = 2048, 8192, 8, 32000, 32, 8
KEYS = WIDTH // HEADS * KEY_HEADS
SHAPES = {
    "self_attn.q_proj": (WIDTH, WIDTH),
    "self_attn.k_proj": (KEYS, WIDTH),
    "self_attn.v_proj": (KEYS, WIDTH),
    "self_attn.o_proj": (WIDTH, WIDTH),
    "mlp.gate_proj": (INNER, WIDTH),
    "mlp.up_proj": (INNER, WIDTH),
    "mlp.down_proj": (WIDTH, INNER),
}
CONFIG = {
    "model_type": "llama",
    "architectures": ["LlamaForCausalLM"],
    "hidden_size": WIDTH,
    "intermediate_size": INNER,
    "num_hidden_layers": DEPTH,
    "num_attention_heads": HEADS,
    "num_key_value_heads": KEY_HEADS,
    "vocab_size": VOCABULARY,
    "max_position_embeddings": 8192,
    "rms_norm_eps": 1e-5,
    "rope_theta": 10000.0,
    "tie_word_embeddings": True,
    "bos_token_id": 1,
    "eos_token_id": 2,
}

if __name__ == "__main__":
    random = np.random.default_rng(0)

    def gaussian(shape):
        return (0.02 * random.standard_normal(shape, dtype=np.float32)).astype(np.float16)

    tensors = {
        "model.embed_tokens.weight": gaussian((VOCABULARY, WIDTH)),
        "model.norm.weight": np.ones(WIDTH, np.float16),
    }
    for layer in range(DEPTH):
        for name, shape in SHAPES.items():
            tensors[f"model.layers.{layer}.{name}.weight"] = gaussian(shape)
        for name in ("input_layernorm", "post_attention_layernorm"):
            tensors[f"model.layers.{layer}.{name}.weight"] = np.ones(WIDTH, np.float16)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    save_file(tensors, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(CONFIG))
