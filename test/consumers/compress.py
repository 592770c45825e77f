"""Reads [[float folder, output folder, scheme, order of activations], ...] from standard input.

llmcompressor writes each output. Beside it go the logits that transformers computes from it, as float32.
"""

import json
import sys

import torch
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.gptq import GPTQModifier
from transformers import AutoModelForCausalLM, AutoTokenizer

jobs, ids = json.load(sys.stdin)
torch.manual_seed(0)
rows = torch.randint(0, 256, (4, 64)).tolist()
dataset = Dataset.from_dict({"input_ids": rows, "attention_mask": [[1] * 64] * 4})
for source, output, scheme, order in jobs:
    model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    recipe = GPTQModifier(targets="Linear", scheme=scheme, ignore=["lm_head"], actorder=order)
    tokenizer = AutoTokenizer.from_pretrained(source, pad_token="<|endoftext|>")
    oneshot(model=model, processor=tokenizer, dataset=dataset, recipe=recipe, num_calibration_samples=4)
    model.save_pretrained(output, save_compressed=True)
    with torch.no_grad():
        loaded = AutoModelForCausalLM.from_pretrained(output, dtype=torch.float32)
        loaded(torch.tensor([ids])).logits.numpy().tofile(f"{output}.seen")
