"""Three papers' 4-bit weights and activations, simulated in floats from their equations, on a Llama's layers.

Usage: paper_layers.py MODEL CALIBRATION_FILE TEST_FILE FOLDER INDEX...
For the decoder layers INDEX, FOLDER gets each layer's weights, inputs and outputs, and errors.json their errors.
"""

import json
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

KINDS = ["self_attn.q_proj", "self_attn.o_proj", "mlp.up_proj", "mlp.down_proj"]
WINDOW, CALIBRATION_WINDOWS, SEARCH_TOKENS = 512, 4, 1024
# Rows are quantized apart, so some of them stand for the layer.
ROWS = 256
BLOCK = 128
# The mantissa's bits and the largest level of E3M0, E2M1 and E1M2.
FP4_GRIDS = [(0, 64), (1, 12), (2, 7)]
E2M1 = 1
# Equation 15's 2^(e-1).
MOST_SHIFTS = [4, 2, 1]


def to_integers(values, scale, least=-7, most=7):
    return (values / scale).round().clamp(least, most) * scale


def largest(values, dim=-1):
    return values.abs().amax(dim, keepdim=True).clamp_min(1e-20)


def relative_error(found, expected):
    """Each token counts alike. In a plain sum, a window's first token can outweigh all the others."""
    return ((found - expected).square().sum(1) / expected.square().sum(1)).mean().item()


def rotated(values, signs):
    rows, width = values.shape
    values, half = values * signs, 1
    while half < width:
        first, second = values.reshape(rows, -1, 2, half).unbind(2)
        values, half = torch.stack([first + second, first - second], 2), 2 * half
    return values.reshape(rows, width) / width**0.5


def gptq(weights, inputs, scale):
    hessian = inputs.T @ inputs
    hessian.diagonal().add_(0.01 * hessian.diagonal().mean())
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(hessian)), upper=True)
    left = weights.T.contiguous()
    for first in range(0, len(left), BLOCK):
        block, end = left[first : first + BLOCK], first + BLOCK
        errors = torch.empty_like(block)
        for channel, row in enumerate(factor[first:end, first:end]):
            rounded = to_integers(block[channel], scale[:, 0], -8)
            errors[channel] = (block[channel] - rounded) / row[channel]
            block[channel + 1 :] -= row[channel + 1 :, None] * errors[channel]
            block[channel] = rounded
        left[end:] -= factor[first:end, end:].T @ errors
    return left.T


def gbs(weights, inputs):
    """Before its search, which needs the whole model: QuaRot, with a clipping ratio of 0.9."""
    signs = torch.randint(2, (weights.shape[1],)) * 2.0 - 1
    weights = rotated(weights, signs)
    scales = torch.stack([largest(weights) * ratio / 7 for ratio in torch.linspace(0.3, 1, 36)])
    losses = torch.stack([(to_integers(weights, scale, -8) - weights).square().sum(1) for scale in scales])
    rounded = gptq(weights, rotated(inputs, signs), scales[losses.argmin(0), torch.arange(len(weights))])

    def layer(x):
        x = rotated(x, signs)
        return to_integers(x, 0.9 * largest(x) / 7) @ rounded.T

    return layer


def zipper(weights, inputs):
    def with_strength(alpha):
        factors = largest(inputs, 0) ** alpha / largest(weights, 0) ** (1 - alpha)
        scale = largest(weights * factors) / 31
        codes = (weights * factors / scale).round()
        high = (codes / 16).trunc() * 16
        low = to_integers(codes - high, 2, -8)

        def layer(x):
            groups = (x / factors).reshape(len(x), -1, 64)
            rounded = to_integers(groups, largest(groups) / 7).reshape(x.shape)
            return rounded @ (low * scale).T + (x / factors) @ (high * scale).T

        return layer

    sample = inputs[:SEARCH_TOKENS]
    expected = sample @ weights.T
    return min((with_strength(tenths / 10) for tenths in range(11)), key=lambda own: (own(sample) - expected).norm())


def to_fp4(values, grid, clip):
    """In units of the smallest level. Within an octave, the levels are evenly spaced."""
    mantissa_bits, top = FP4_GRIDS[grid]
    scale = clip / top
    units = (values / scale).clamp_(-top, top)
    steps = units.abs().clamp_min_(2**mantissa_bits).log2_().floor_().sub_(mantissa_bits).exp2_()
    return units.div_(steps).round_().mul_(steps).mul_(scale)


def fp4(weights, inputs):
    channels, sample = largest(inputs, 0), inputs[:SEARCH_TOKENS]
    expected = sample @ weights.T

    def shifts(grid, clip):
        return 2 ** (clip / channels).log2().round().clamp(0, MOST_SHIFTS[grid])

    def rounded_inputs(x, choice):
        return to_fp4(x * shifts(*choice), *choice)

    def rounded_weights(choice, grid, ratios):
        shifted = weights / shifts(*choice)
        return to_fp4(shifted, grid, ratios * largest(shifted))

    def losses(x, w):
        return (x @ w.T - expected).square().sum(0)

    ratios = 2 ** torch.linspace(-2, 0.1, 8)
    choices = [(grid, channels.max() * 2**octaves) for grid in range(3) for octaves in torch.linspace(-6.5, 0.25, 10)]
    rows = (E2M1, 1.0)
    for _ in range(2):
        choice = min(choices, key=lambda own: losses(rounded_inputs(sample, own), rounded_weights(own, *rows)).sum())
        x = rounded_inputs(sample, choice)
        tried = [torch.stack([losses(x, rounded_weights(choice, grid, r)) for r in ratios]) for grid in range(3)]
        grid = min(range(3), key=lambda own: tried[own].amin(0).sum())
        rows = (grid, ratios[tried[grid].argmin(0), None])
    return lambda x: rounded_inputs(x, choice) @ rounded_weights(choice, *rows).T


def observed(name, texts, indices):
    """Each layer's name, weights and inputs. The last window is the test's."""
    tokenizer = AutoTokenizer.from_pretrained(name)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.bfloat16).model
    calibration, test = (tokenizer(Path(text).read_text()[:50_000]).input_ids for text in texts)
    windows = torch.tensor(calibration[: CALIBRATION_WINDOWS * WINDOW] + test[:WINDOW]).reshape(-1, WINDOW)
    found = []
    for layer in (f"layers.{index}.{kind}" for index in indices for kind in KINDS):
        model.get_submodule(layer).register_forward_pre_hook(
            lambda module, given, layer=layer: found.append((layer, module.weight, given[0].flatten(0, 1)))
        )
    model(windows)
    return found


@torch.no_grad()
def main(name, calibration, test, folder, *indices):
    torch.manual_seed(0)
    errors = {}
    for layer, all_weights, all_inputs in observed(name, (calibration, test), indices):
        weights = all_weights[:: len(all_weights) // ROWS].float()
        inputs, x = all_inputs.float().split(CALIBRATION_WINDOWS * WINDOW)
        y = x @ weights.T
        for part, values in {"weights": weights, "calibration": inputs, "inputs": x, "outputs": y}.items():
            values.contiguous().numpy().tofile(Path(folder, f"{layer}.{part}"))
        errors[layer] = {"width": weights.shape[1]} | {
            method.__name__: relative_error(method(weights, inputs)(x), y) for method in (gbs, zipper, fp4)
        }
    Path(folder, "errors.json").write_text(json.dumps(errors))


if __name__ == "__main__":
    main(*sys.argv[1:])
