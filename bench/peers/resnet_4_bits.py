"""The optimal-scale paper's 4-bit rows on a ResNet, simulated in PyTorch with none of lowbit's code.

Usage: resnet_4_bits.py MODEL TEST_FOLDER CALIBRATION_FOLDER, where a file's name starts with its class.
"""

import copy
import sys
from pathlib import Path

import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModelForImageClassification

MODEL, TEST, CALIBRATION = sys.argv[1:]
torch.set_grad_enabled(False)
processor = AutoImageProcessor.from_pretrained(MODEL)
floats = AutoModelForImageClassification.from_pretrained(MODEL).eval()


def read(folder, step):
    paths = sorted(Path(folder).iterdir())[::step]
    pixels = processor([Image.open(path).convert("RGB") for path in paths], return_tensors="pt").pixel_values
    return pixels, torch.tensor([int(path.stem) for path in paths])


def rounded(values, scale, top):
    return (values / scale).round().clamp(-top, top) * scale


def best_scales(rows, top):
    largest = rows.abs().amax(1, keepdim=True).clamp_min(1e-20) / top
    shares = torch.logspace(-1.5, 0, 24)
    errors = torch.stack([(rounded(rows, largest * share, top) - rows).square().sum(1) for share in shares])
    return largest * shares[errors.argmin(0), None]


def input_rounder(top):
    """Takes its one scale from the first batch that it sees."""
    scale = None

    def hook(_, inputs):
        nonlocal scale
        if scale is None:
            sample = inputs[0].flatten()
            scale = best_scales(sample[None, :: max(1, len(sample) // 100_000) | 1], top)[0, 0]
        return rounded(inputs[0], scale, top)

    return hook


def accuracy(rounds_weights, top_input):
    model = copy.deepcopy(floats)
    for layer in [module for module in model.modules() if isinstance(module, torch.nn.Conv2d)][1:]:
        if rounds_weights:
            rows = layer.weight.flatten(1)
            layer.weight.copy_(rounded(rows, best_scales(rows, 7), 7).view_as(layer.weight))
        if top_input:
            layer.register_forward_pre_hook(input_rounder(top_input))
    model(calibration)
    answers = torch.cat([model(batch).logits.argmax(1) for batch in images.split(4)])
    return (answers == labels).float().mean()


calibration, _ = read(CALIBRATION, 4)
images, labels = read(TEST, 4)
for name, *settings in [
    ("float", False, 0),
    ("4-bit weights", True, 0),
    ("4-bit inputs", False, 7),
    ("both", True, 7),
    ("both, with unsigned inputs", True, 15),
]:
    print(f"{name}: {accuracy(*settings):.0%}", flush=True)
