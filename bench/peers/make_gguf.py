"""Converts a GPT-2 or Llama checkpoint to GGUF, and has llama.cpp quantize it.

Usage: make_gguf.py CHECKPOINT FOLDER FORMAT...
"""

import ctypes
import json
import sys
from pathlib import Path

import gguf
import llama_cpp
import numpy as np
from safetensors.numpy import load_file

from llama_worker import silence


def describe_gpt2(writer, config, checkpoint):
    writer.add_context_length(config["n_positions"])
    writer.add_embedding_length(config["n_embd"])
    writer.add_feed_forward_length(4 * config["n_embd"])
    writer.add_head_count(config["n_head"])
    writer.add_layer_norm_eps(config["layer_norm_epsilon"])
    tokenizer = json.loads((checkpoint / "tokenizer.json").read_text())["model"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(tokenizer["vocab"], key=tokenizer["vocab"].get))
    writer.add_token_merges(tokenizer["merges"])


def describe_llama(writer, config, _checkpoint):
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_theta"])
    # The generated model has no tokenizer, and node-llama-cpp needs one.
    named = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256))]
    kinds = [gguf.TokenType.UNKNOWN, *[gguf.TokenType.CONTROL] * 2, *[gguf.TokenType.BYTE] * 256]
    rest = range(len(named), config["vocab_size"])
    writer.add_tokenizer_model("llama")
    writer.add_token_list([*named, *(f"t{token}" for token in rest)])
    writer.add_token_types([*kinds, *(gguf.TokenType.NORMAL for _ in rest)])
    writer.add_token_scores([0.0] * config["vocab_size"])


def convert(checkpoint, path):
    config = json.loads((checkpoint / "config.json").read_text())
    is_gpt2 = config["model_type"] == "gpt2"
    depth = config["n_layer" if is_gpt2 else "num_hidden_layers"]
    writer = gguf.GGUFWriter(path, config["model_type"])
    writer.add_block_count(depth)
    (describe_gpt2 if is_gpt2 else describe_llama)(writer, config, checkpoint)
    writer.add_bos_token_id(config["bos_token_id"])
    writer.add_eos_token_id(config["eos_token_id"])
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2 if is_gpt2 else gguf.MODEL_ARCH.LLAMA, depth)
    for name, values in load_file(checkpoint / "model.safetensors").items():
        if name.endswith(".attn.bias"):
            continue
        if is_gpt2 and name.startswith("h."):
            values = values.T
        if "q_proj" in name or "k_proj" in name:
            # llama.cpp rotates neighbouring dimensions, where transformers pairs the two halves of a head.
            half = config["hidden_size"] // config["num_attention_heads"] // 2
            values = values.reshape(-1, 2, half, values.shape[1]).swapaxes(1, 2).reshape(values.shape)
        dtype = np.float16 if values.ndim == 2 and "wpe" not in name else np.float32
        writer.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), np.ascontiguousarray(values, dtype))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


if __name__ == "__main__":
    silence()
    folder = Path(sys.argv[2])
    folder.mkdir(parents=True)
    source = folder / "F16.gguf"
    convert(Path(sys.argv[1]), source)
    for name in sys.argv[3:]:
        settings = llama_cpp.llama_model_quantize_default_params()
        settings.ftype = getattr(llama_cpp, f"LLAMA_FTYPE_MOSTLY_{name}")
        if llama_cpp.llama_model_quantize(bytes(source), bytes(folder / f"{name}.gguf"), ctypes.byref(settings)):
            sys.exit(f"llama.cpp could not write {name}")
    source.unlink()
