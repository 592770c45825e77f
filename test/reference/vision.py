"""Has transformers and timm save tiny image classifiers, and records in test/fixtures/vision.json their files, their
shapes, and their logits and gradients once those shapes hold the seeded values of test/support/tiny-pictures.ts.
It also records what the hub's real models give for drawn images.

Usage: python test/reference/vision.py
"""

import json
import tempfile
from pathlib import Path

import numpy as np
import timm
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file
from timm.models import save_for_hf
from transformers import AutoImageProcessor, AutoModelForImageClassification

from fixtures import significant, write_fixture

LABELS = {"id2label": dict(enumerate(["cat", "dog, hound", "sea lion", "owl", "eel"]))}
VIT = LABELS | {"hidden_size": 24, "intermediate_size": 44, "num_hidden_layers": 2, "num_attention_heads": 3}
VIT |= {"image_size": 20, "patch_size": 5}
RESNET = LABELS | {"embedding_size": 10, "hidden_sizes": [20, 36], "depths": [2, 1]}
SQUASH = {"size": {"height": 20, "width": 20}}
CROP = {"size": {"height": 27, "width": 27}, "crop_size": {"height": 20, "width": 20}}
ENLARGE = {"size": {"shortest_edge": 21}, "image_mean": [0.4, 0.5, 0.6], "image_std": [0.2, 0.25, 0.3]}

# The model's class, its config, its processor, and the size of an image that needs no resizing.
OF_TRANSFORMERS = {
    "vit": ("ViTForImageClassification", VIT, "ViT", SQUASH, (20, 20)),
    "vit-unbiased": ("ViTForImageClassification", VIT | {"qkv_bias": False}, "ViT", SQUASH, (20, 20)),
    "deit": ("DeiTForImageClassification", VIT, "DeiT", CROP, (27, 27)),
    "deit-distilled": ("DeiTForImageClassificationWithTeacher", VIT, "DeiT", CROP, (27, 27)),
    "resnet": ("ResNetForImageClassification", RESNET, "ConvNext", ENLARGE, (28, 24)),
    "resnet-basic": ("ResNetForImageClassification", RESNET | {"layer_type": "basic"}, "ConvNext", ENLARGE, (24, 31)),
    "resnet-early-strides": (
        "ResNetForImageClassification",
        RESNET | {"downsample_in_first_stage": True, "downsample_in_bottleneck": True},
        "ConvNext",
        ENLARGE,
        (24, 24),
    ),
}

NARROW = {"channels": [6, 8, 10, 12], "layers": [1, 2, 1, 1]}
SMALL = {"img_size": 36, "patch_size": 12, "embed_dim": 24, "depth": 2, "num_heads": 2}
OF_TIMM = {
    "timm-resnet18": ("resnet18", NARROW),
    "timm-resnet50": ("resnet50", NARROW),
    "timm-wide-resnet": ("wide_resnet50_2", NARROW),
    "timm-vit": ("vit_base_patch16_224", SMALL),
    "timm-deit-distilled": ("deit_tiny_distilled_patch16_224", SMALL),
}

REAL = ["google/vit-base-patch16-224", "microsoft/resnet-50", "timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k"]
# One is reduced, and one enlarged.
REAL_SIZES = [(500, 375), (150, 181)]


def mix(words):
    for shift, factor in [(16, 0x85EBCA6B), (13, 0xC2B2AE35)]:
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return words ^ (words >> 16)


def uniform(seed, count):
    """The sequence of ts/common/random.ts."""
    state = mix(mix(mix(np.array([seed], np.uint32))))
    return (mix(state + np.arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)) >> 8) / 2**24


def seeded(index, name, shape):
    values = uniform(index, int(np.prod(shape))).reshape(shape) - 0.5
    if len(shape) > 1 and name.endswith("weight"):
        return values * np.sqrt(16 / np.prod(shape[1:]))
    return values + (1 if name.endswith(("weight", "running_var")) else 0)


def drawn(width, height):
    y, x, channel = np.mgrid[:height, :width, :3]
    waves = np.sin(x / 7 + channel) * np.cos(y / 11 - channel) + np.sin((x * x + y * y) / 900)
    return Image.fromarray(np.floor(128 + 60 * waves).astype(np.uint8))


def refill(folder):
    path = folder / "model.safetensors"
    stored = dict(sorted(load_file(path).items()))
    for index, (name, tensor) in enumerate(stored.items()):
        if tensor.is_floating_point():
            stored[name] = torch.tensor(seeded(index, name, tuple(tensor.shape)), dtype=torch.float32)
    save_file(stored, path, {"format": "pt"})
    return {name: list(tensor.shape) for name, tensor in stored.items()}


def open_model(source):
    """Returns the model, and a function from an image to its logits."""
    if "timm" in Path(source).name or source.startswith("timm/"):
        model = timm.create_model(f"{'local-dir' if Path(source).exists() else 'hf-hub'}:{source}", pretrained=True)
        prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
        return model.eval(), lambda image: model(prepare(image)[None])[0]
    model = AutoModelForImageClassification.from_pretrained(source).eval()
    prepare = AutoImageProcessor.from_pretrained(source, backend="pil")
    return model, lambda image: model(**prepare(image, return_tensors="pt")).logits[0]


def first_shift(model):
    """Its gradient has come back through every layer, and is that of the first tensor that lowbit folds it into."""
    named = dict(model.named_parameters())
    return named[next(name for name in named if name.endswith(("normalization.bias", "bn1.bias", "cls_token")))]


def record(folder, size):
    tensors = refill(folder)
    model, logits_of = open_model(str(folder))
    logits = logits_of(drawn(*size))
    logits.square().sum().backward()
    return {
        "files": {path.name: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))},
        "tensors": tensors,
        "size": size,
        "logits": significant(logits.tolist(), 7),
        "gradient": significant(first_shift(model).grad.flatten().tolist(), 6),
    }


def record_real(name):
    with torch.no_grad():
        _, logits_of = open_model(name)
        return [{"size": size, "logits": significant(logits_of(drawn(*size))[::20].tolist())} for size in REAL_SIZES]


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    fixture = {}
    with tempfile.TemporaryDirectory() as temp:
        for case, (kind, config, processor, settings, size) in OF_TRANSFORMERS.items():
            build = getattr(transformers, kind)
            build(build.config_class(**config)).save_pretrained(Path(temp) / case)
            getattr(transformers, f"{processor}ImageProcessor")(**settings).save_pretrained(Path(temp) / case)
            fixture[case] = record(Path(temp) / case, size)
        for case, (name, changes) in OF_TIMM.items():
            overlay = {"input_size": (3, 36, 36), "crop_pct": 0.9}
            model = timm.create_model(name, num_classes=5, pretrained_cfg_overlay=overlay, **changes)
            save_for_hf(model, Path(temp) / case, model_args=changes, safe_serialization=True)
            fixture[case] = record(Path(temp) / case, (43, 40))
    write_fixture("vision.json", fixture | {"real": {name: record_real(name) for name in REAL}})
