"""Expands a GGUF file of a GPT-2 into a float checkpoint, so that lowbit's evaluator can score it.

Usage: expand_gguf.py CHECKPOINT GGUF FOLDER
"""

import json
import shutil
import sys
from pathlib import Path

import gguf
import numpy as np
from safetensors import safe_open
from safetensors.numpy import save_file

checkpoint, path, folder = map(Path, sys.argv[1:])
shutil.copytree(checkpoint, folder, ignore=shutil.ignore_patterns("*.safetensors*"))
stored = {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}
names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, json.loads((checkpoint / "config.json").read_text())["n_layer"])
tensors = {}
for name in safe_open(checkpoint / "model.safetensors", "numpy").keys():  # noqa: SIM118
    tensor = stored.pop(names.get_name(name, try_suffixes=(".weight", ".bias")), None)
    if tensor:
        values = gguf.dequantize(tensor.data, tensor.tensor_type)
        tensors[name] = np.ascontiguousarray(values.T if tensor.name.startswith("blk.") else values)
assert not stored, f"The checkpoint has no place for {list(stored)}"
save_file(tensors, folder / "model.safetensors")
