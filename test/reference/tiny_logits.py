"""Records transformers' logits for the tiny models in test/fixtures/tiny-logits.json.

It also removes each feature of each model in turn, and fails if the logits barely move: a test against such a
fixture would pass with the feature left out.

Usage: python test/reference/tiny_logits.py
"""

import json
import tempfile
from pathlib import Path

from transformers.utils import logging

from fixtures import load_model, logits_of, significant, write_fixture, write_tiny_models

SMALLEST_EFFECT = 0.01  # of the logits' range

# Settings that can be removed without changing a tensor's shape, each with the values at which that changes nothing.
# The two kinds of GELU differ by at most 0.0005, which no tolerance on logits can tell.
SETTINGS = {
    "activation_function": ["gelu_new", "gelu"],
    "layer_norm_epsilon": [1e-5],
    "rms_norm_eps": [1e-5],
    "scale_attn_by_inverse_layer_idx": [],
    "scale_attn_weights": [],
    "rope_theta": [],
    "rope_scaling": [],
    "rope_parameters": [],
    "layer_types": [],
}
ROPE_SETTINGS = ["rope_theta", "original_max_position_embeddings", "attention_factor", "mscale", "truncate"]
ROPE_SETTINGS += ["mscale_all_dim", "beta_fast", "beta_slow"]


def without(mapping, key):
    return {name: value for name, value in mapping.items() if name != key}


def changed_configs(config):
    for key, neutral in SETTINGS.items():
        if key in config and config[key] not in neutral:
            yield key, without(config, key)
    for group in ("rope_scaling", "rope_parameters"):
        for key in ROPE_SETTINGS:
            if key in config.get(group, {}):
                yield key, {**config, group: without(config[group], key)}
    if config.get("use_sliding_window") is False:
        yield "use_sliding_window", {**config, "use_sliding_window": True}
    elif "sliding_window" in config:
        yield "a window one longer", {**config, "sliding_window": config["sliding_window"] + 1}
        if "max_window_layers" in config:
            yield "max_window_layers", {**config, "max_window_layers": 0}


def changed_models(folder):
    model = load_model(folder)
    for name, vector in model.named_parameters():
        if vector.dim() == 1:
            kept = vector.clone()
            vector.fill_(0 if name.endswith("bias") else 1)
            yield name, model
            vector.copy_(kept)
    path = folder / "config.json"
    for feature, config in changed_configs(json.loads(path.read_text())):
        path.write_text(json.dumps(config))
        yield feature, load_model(folder)


def record(folder, prompt):
    positions = [3, 40, len(prompt) - 1]
    logits = logits_of(load_model(folder), prompt)[positions]
    spread = logits.max() - logits.min()
    effect, feature = min(
        (((logits_of(model, prompt)[positions] - logits).abs().max() / spread).item(), feature)
        for feature, model in changed_models(folder)
    )
    print(f"{folder.name}: range {spread:.1f}, smallest effect {effect:.4f} ({feature})")
    assert effect >= SMALLEST_EFFECT
    return {"positions": positions, "logits": [significant(row) for row in logits.tolist()]}


if __name__ == "__main__":
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as temp:
        written = write_tiny_models(temp)
        cases = {name: record(Path(temp) / name, written["prompt"]) for name in written["cases"]}
    write_fixture("tiny-logits.json", cases)
