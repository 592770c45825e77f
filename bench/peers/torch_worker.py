"""Trains a model with PyTorch, a step for each line of JSON, and answers with its seconds."""

import ctypes
import json
import sys
import time

import torch
from transformers import AutoModelForCausalLM
from transformers.utils import logging

folder, threads, windows, length = sys.argv[1], *map(int, sys.argv[2:])
logging.set_verbosity_error()
logging.disable_progress_bar()
torch.set_flush_denormal(True)
torch.set_num_threads(threads)
# By default glibc maps and unmaps each large tensor, and a step then waits for the system to clear pages.
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, -1)
ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
# Out of training mode there is no dropout, which lowbit does not have either.
model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, attn_implementation="sdpa").eval()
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
