"""Runs llmcompressor's GPTQ, and scores its layers and lowbit's. Usage: gptq_worker.py FOLDER THREADS GROUP_SIZE

It answers each line of JSON with one. Both kinds of line have `windows` of tokens:
  with `batchSize`: quantizes on them, and gives the seconds of `oneshot` alone, without loading or saving
  with `folders`:   gives each layer's relative squared error on them, for that result and for each folder
"""

import json
import os
import sys
import time

import torch
from llmcompressor import oneshot
from llmcompressor.modifiers.gptq import GPTQModifier

from tuned_torch import load, tune

folder, threads, group_size = sys.argv[1], *map(int, sys.argv[2:])
WEIGHTS = {"num_bits": 4, "type": "int", "symmetric": False, "strategy": "group", "group_size": group_size}


def linear_layers(model):
    return {name: own for name, own in model.model.layers.named_modules() if isinstance(own, torch.nn.Linear)}


def weights_of(model):
    return {name: layer.weight.detach().clone() for name, layer in linear_layers(model).items()}


def quantize(windows, batch_size):
    model = load(folder)
    rows = [{"input_ids": torch.tensor(window)} for window in windows]
    recipe = GPTQModifier(config_groups={"all": {"targets": ["Linear"], "weights": WEIGHTS}}, ignore=["lm_head"])
    start = time.perf_counter()
    oneshot(model=model, dataset=torch.utils.data.DataLoader(rows, batch_size=batch_size), recipe=recipe)
    return time.perf_counter() - start, weights_of(model)


@torch.no_grad()
def layer_errors(windows, contenders):
    """On the inputs that each layer has in the float model."""
    model = load(folder)
    errors = [[] for _ in contenders]

    def scorer(name):
        def hook(layer, inputs, output):
            for own, weights in zip(errors, contenders, strict=True):
                own.append(float((inputs[0] @ (weights[name] - layer.weight).T).square().sum() / output.square().sum()))

        return hook

    for name, layer in linear_layers(model).items():
        layer.register_forward_hook(scorer(name))
    model.model(torch.tensor(windows), use_cache=False)
    return errors


tune(threads)
# The library logs to standard output.
answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
theirs = None
for line in sys.stdin:
    request = json.loads(line)
    if "folders" in request:
        answer = layer_errors(request["windows"], [theirs, *(weights_of(load(own)) for own in request["folders"])])
    else:
        answer, theirs = quantize(request["windows"], request["batchSize"])
    print(json.dumps(answer), file=answers, flush=True)
