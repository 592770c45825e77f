"""Writes test/fixtures/foreign-weights.json: digests of what other tools make of the numbers in test/support/foreign.ts.

Beside requirements.txt, it needs `pip install --no-deps auto-gptq==0.7.1 autoawq==0.2.6`.
"""

import hashlib
import importlib.util
import json
import sys
import types
from pathlib import Path

import gguf
import numpy as np
import torch
import transformers.pytorch_utils  # noqa: F401 - AutoGPTQ expects it to be loaded

ROWS, COLUMNS = 67, 512
OUTPUTS, INPUTS, GROUP = 64, 96, 32
TYPES = ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0", "Q2_K", "Q3_K", "Q4_K", "Q5_K", "Q6_K", "IQ4_NL", "IQ4_XS", "MXFP4"]
# The high bytes of a block's halves.
HALVES = {
    "Q4_1": [1, 3],
    "Q5_1": [1, 3],
    "Q2_K": [81, 83],
    "Q3_K": [109],
    "Q4_K": [1, 3],
    "Q5_K": [1, 3],
    "Q6_K": [209],
}


def digest(array):
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]


def expanded(name):
    kind = gguf.GGMLQuantizationType[name]
    weights, size = gguf.GGML_QUANT_SIZES[kind]
    at = np.arange(ROWS * COLUMNS // weights * size, dtype=np.uint32)
    mixed = at * np.uint32(2654435761)
    blocks = ((mixed ^ (mixed >> 15)) * np.uint32(2246822519) >> 24).astype(np.uint8).reshape(-1, size)
    if name == "MXFP4":
        blocks[:, 0] = 120 + blocks[:, 0] % 4
    else:
        blocks[:, HALVES.get(name, [1])] &= 0x8F
    # Adding 0 makes every zero positive.
    return digest(gguf.dequantize(blocks.reshape(ROWS, -1), kind) + np.float32(0))


def module_of(package, name):
    """Without the package's own start, which needs an older transformers."""
    root = types.ModuleType(package)
    root.__path__ = importlib.util.find_spec(package).submodule_search_locations
    sys.modules[package] = root
    spec = importlib.util.spec_from_file_location(name, Path(root.__path__[0], name))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def layer_of(bits, shuffled):
    output, column, group = torch.arange(OUTPUTS)[:, None], torch.arange(INPUTS), torch.arange(INPUTS // GROUP)
    codes = (7 * output + 13 * column + output * column % 5) % 2**bits
    zeros = 1 + (3 * output + 5 * group) % (2**bits - 1)
    scales = (1 + (output + 3 * group) % 7) / 2 ** (bits + 4)
    groups = (column * (37 if shuffled else 1) % INPUTS // GROUP).int()
    linear = torch.nn.Linear(INPUTS, OUTPUTS, bias=False)
    linear.weight.data = scales[:, groups] * (codes - zeros[:, groups])
    return linear, scales, zeros.float(), groups


def digests(packed):
    return {name: digest(getattr(packed, name).numpy()) for name in ["qweight", "qzeros"]}


fixture = {"gguf": {name: expanded(name) for name in TYPES}}
gptq = module_of("auto_gptq", "nn_modules/qlinear/qlinear_cuda.py")
for bits in [2, 3, 4, 8]:
    packed = gptq.QuantLinear(bits, GROUP, INPUTS, OUTPUTS, False)
    packed.pack(*layer_of(bits, True))
    fixture[f"gptq {bits}"] = digests(packed)
linear, scales, zeros, _ = layer_of(4, False)
awq = module_of("awq", "modules/linear/gemm.py")
fixture["awq 4"] = digests(awq.WQLinear_GEMM.from_linear(linear, 4, GROUP, scales=scales.t(), zeros=zeros.t()))
Path(__file__).parents[1].joinpath("fixtures/foreign-weights.json").write_text(json.dumps(fixture, indent=2) + "\n")
