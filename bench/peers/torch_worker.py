"""Trains a model with PyTorch, a step for each line of JSON, and answers with its seconds."""

import json
import sys
import time

import torch

from tuned_torch import load, tune

folder, threads, windows, length = sys.argv[1], *map(int, sys.argv[2:])
tune(threads)
model = load(folder)
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)
ids = torch.randint(model.config.vocab_size, (windows, length + 1))

for line in sys.stdin:
    start = time.perf_counter()
    with torch.autocast("cpu", torch.bfloat16, enabled=json.loads(line)["bfloat16"]):
        logits = model(ids[:, :-1], use_cache=False).logits
        loss = torch.nn.functional.cross_entropy(logits.flatten(0, 1), ids[:, 1:].flatten())
    loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1, foreach=True)
    optimizer.step()
    optimizer.zero_grad()
    print(json.dumps(time.perf_counter() - start), flush=True)
