"""Records PyTorch's gradients and training losses for some tiny models in test/fixtures/gradients.json.

A gradient is recorded as its norm and its products with a few fixed waves, which move if any entry does.

Usage: python test/reference/gradients.py
"""

import math
import tempfile
from pathlib import Path

import torch
from torch.nn import functional
from transformers.pytorch_utils import Conv1D
from transformers.utils import logging

from fixtures import load_model, significant, write_fixture, write_tiny_models

CASES = ["gpt2", "gpt2-inner", "gpt2-inverse-layer-scale", "gpt2-gelu", "gpt2-relu", "llama", "llama-tied"]
CASES += ["llama-biases", "llama-head-dim", "rope-yarn-type", "mistral", "qwen2-window", "qwen3"]
WAVES = [0.37, 1.1, 2.9]
TRAINING = {"steps": 5, "warmupSteps": 1, "learningRate": 0.002, "weightDecay": 0.9, "maxGradientNorm": 1.5}
# The best scale of 16 even levels for a unit Gaussian, from Max (1960).
GAUSSIAN_SCALE = 0.3352


def next_token_loss(model, windows):
    ids = torch.tensor(windows)
    logits = model(ids[:, :-1], use_cache=False).logits
    return functional.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten())


def gradients_by_name(model):
    """Fused experts are taken apart, under the names that they have when they are saved apart."""
    kind = model.config.model_type
    parts = ("w1", "w3", "w2") if kind == "mixtral" else ("gate_proj", "up_proj", "down_proj")
    for name, parameter in model.named_parameters():
        home, _, layer = (name.replace(".mlp.", ".block_sparse_moe.") if kind == "mixtral" else name).rpartition(".")
        if not home.endswith(".experts"):
            yield f"{home}.{layer}", parameter.grad
            continue
        for index, stored in enumerate(parameter.grad):
            own = stored.t() if kind == "gpt_oss" else stored
            halves = (own[::2], own[1::2]) if kind == "gpt_oss" else own.chunk(2)
            for part, values in [(parts[2], own)] if layer.startswith("down") else zip(parts, halves, strict=False):
                yield f"{home}.{index}.{part}.{'bias' if layer.endswith('bias') else 'weight'}", values


def summarise(model):
    """Weights are taken as [outputs, inputs]."""
    turned = {f"{name}.weight" for name, module in model.named_modules() if isinstance(module, Conv1D)}
    summary = {}
    for name, given in gradients_by_name(model):
        gradient = (given.T if name in turned else given).flatten().double()
        places = torch.arange(len(gradient)).double()
        products = [gradient @ torch.cos(wave * places) for wave in WAVES]
        summary[name.removeprefix("transformer.")] = significant([gradient.norm(), *products], 6)
    return summary


def straight_through(values, rounded):
    return values + (rounded - values).detach()


def round_weights(weights):
    """StatQAT's analytic quantizer, for each row."""
    mean, scale = weights.mean(1, keepdim=True), GAUSSIAN_SCALE * weights.std(1, correction=0, keepdim=True)
    return straight_through(weights, mean + scale * (((weights - mean) / scale + 7.5).round().clamp(0, 15) - 7.5))


def round_inputs(inputs):
    scale = inputs.abs().amax(-1, keepdim=True) / 127
    return straight_through(inputs, scale * (inputs / scale).round())


def quantized(model, inputs=lambda x: x):
    for layer in model.model.layers.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.forward = lambda x, own=layer: functional.linear(inputs(x), round_weights(own.weight), own.bias)
    return model


def divergence_from(teacher):
    def loss(model, windows):
        ids = torch.tensor(windows)[:, :-1]
        own, wanted = (one(ids, use_cache=False).logits.flatten(0, 1).log_softmax(1) for one in (model, teacher))
        return functional.kl_div(own, wanted.detach(), log_target=True, reduction="batchmean")

    return loss


def gradients_of(model, windows, loss_of=next_token_loss):
    with torch.enable_grad():
        loss = loss_of(model, windows)
        loss.backward()
    return {"loss": loss.item(), "tensors": summarise(model)}


def training_losses(model, window):
    steps, warmup, rate, decay, most_norm = TRAINING.values()
    groups = [
        {"params": [one for one in model.parameters() if (one.dim() == 2) == decays], "weight_decay": decay * decays}
        for decays in (True, False)
    ]
    optimizer = torch.optim.AdamW(groups)
    losses = []
    for step in range(steps + 1):
        cosine = (1 + math.cos(math.pi * (step - warmup) / (steps - warmup))) / 2
        for group in optimizer.param_groups:
            group["lr"] = rate * ((step + 1) / (warmup + 1) if step < warmup else cosine)
        optimizer.zero_grad()
        losses.append(gradients_of(model, [window])["loss"])
        torch.nn.utils.clip_grad_norm_(model.parameters(), most_norm)
        optimizer.step()
    return significant(losses, 7)


if __name__ == "__main__":
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as temp:
        prompt = write_tiny_models(temp)["prompt"]
        windows = [prompt, prompt[::-1]]

        def load(name):
            return load_model(Path(temp) / name)

        fixture = {name: gradients_of(load(name), windows) for name in CASES}
        fixture["rounded weights"] = gradients_of(quantized(load("llama")), windows)
        fixture["rounded inputs"] = gradients_of(quantized(load("llama"), round_inputs), windows)
        fixture["distillation"] = gradients_of(quantized(load("llama")), windows, divergence_from(load("llama")))
        fixture["training"] = {"settings": TRAINING, "losses": training_losses(load("gpt2"), prompt)}
    write_fixture("gradients.json", {"waves": WAVES, **fixture})
