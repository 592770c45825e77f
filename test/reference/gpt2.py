"""Records test/fixtures/gpt2.json from openai-community/gpt2.

Usage: python test/reference/gpt2.py WIKITEXT2_TEST_FILE
"""

import math
import sys
from pathlib import Path

import torch
from transformers import AutoTokenizer

from fixtures import ROOT, load_model, logits_of, real_model_fixture, write_fixture

NAME = "openai-community/gpt2"


def perplexity(model, tokenizer, path, context, most_windows=None):
    """Whole windows that do not overlap, each predicting all its tokens but the first."""
    ids = tokenizer.encode(path.read_text(encoding="utf-8"))
    windows = [ids[start : start + context] for start in range(0, len(ids) - context + 1, context)][:most_windows]
    losses = [
        torch.nn.functional.cross_entropy(logits_of(model, window)[:-1], torch.tensor(window[1:])).item()
        for window in windows
    ]
    print(f"{path.name}: {len(ids)} tokens, {len(windows)} windows")
    return round(math.exp(sum(losses) / len(losses)), 4)


if __name__ == "__main__":
    wikitext = Path(sys.argv[1])
    model, tokenizer = load_model(NAME), AutoTokenizer.from_pretrained(NAME)
    fixture = real_model_fixture(model, tokenizer, "The oldest bridge in the city was built")
    fixture["perplexity"] = {
        "sample": perplexity(model, tokenizer, ROOT / "examples" / "sample.txt", 256),
        "wikitext": perplexity(model, tokenizer, wikitext, 1024, 32),
    }
    write_fixture("gpt2.json", fixture)
