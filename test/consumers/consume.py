"""Reads [[folder, ids], ...] from standard input, and writes each model's logits beside its folder, as float32.

A GGUF file gives its matrices instead, as the gguf package expands them.
"""

import json
import sys
from pathlib import Path

import gguf
import torch
from safetensors.numpy import save_file
from transformers import AutoModelForCausalLM

torch.set_grad_enabled(False)
for path, ids in json.load(sys.stdin):
    if Path(path).is_file():
        tensors = gguf.GGUFReader(path).tensors
        save_file({tensor.name: gguf.dequantize(tensor.data, tensor.tensor_type) for tensor in tensors}, f"{path}.seen")
        continue
    model, report = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32, output_loading_info=True)
    assert not any(report.values()), (path, report)
    model(torch.tensor([ids])).logits.numpy().tofile(f"{path}.seen")
