"""What the reference scripts share: loading in float32, and the forms of the fixtures."""

import json
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

TRICKY_TEXT = (
    "  It's 3.14159, isn't it ?\tWE'LL see:\r\n\n\nnaïve café, 東京 😀👩‍🚀  x²  ٣٤ "
    "\u0085 a \ufeffb e\u0301 \ufffd ---- http://a.example/b_c?d=1   "
)


def write_fixture(name, value):
    """One line for each top-level key keeps diffs readable."""
    lines = [f"{json.dumps(key)}:{json.dumps(item, separators=(',', ':'))}" for key, item in value.items()]
    (ROOT / "test" / "fixtures" / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_tiny_models(folder):
    """Returns the names of the cases, and their inputs."""
    command = ["npx", "tsx", "test/reference/write-tiny-models.ts", folder]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)


def significant(values, digits=5):
    return [float(f"{value:.{digits}g}") for value in values]


def load_model(folder_or_name):
    import torch
    from transformers import AutoModelForCausalLM

    torch.set_grad_enabled(False)
    model, report = AutoModelForCausalLM.from_pretrained(
        folder_or_name, dtype=torch.float32, attn_implementation="eager", output_loading_info=True
    )
    assert not report["missing_keys"] and not report["mismatched_keys"], report
    return model.eval()


def logits_of(model, ids):
    import torch

    return model(torch.tensor([ids]), use_cache=False).logits[0]


def real_model_fixture(model, tokenizer, greedy_prompt):
    """Logits of a strided part of the vocabulary, a greedy continuation, and the ids of a tricky text."""
    ids = tokenizer.encode((ROOT / "examples" / "sample.txt").read_text()[:400])[:48]
    positions = [0, 17, len(ids) - 1]
    logits = logits_of(model, ids)[positions]
    token_ids = list(range(0, logits.shape[1], 101))

    prompt_ids = tokenizer.encode(greedy_prompt)
    generated, margins = [], []
    for _ in range(20):
        best = logits_of(model, prompt_ids + generated)[-1].topk(2)
        generated.append(best.indices[0].item())
        margins.append((best.values[0] - best.values[1]).item())
    assert tokenizer.eos_token_id not in generated

    return {
        "ids": ids,
        "positions": positions,
        "tokenIds": token_ids,
        "logits": [significant(row, 7) for row in logits[:, token_ids].tolist()],
        # The narrowest spread of a recorded position's logits, over the whole vocabulary.
        "range": round((logits.amax(1) - logits.amin(1)).min().item(), 3),
        "greedy": {
            "prompt": greedy_prompt,
            "ids": generated,
            "text": tokenizer.decode(generated, clean_up_tokenization_spaces=False),
            "smallestMargin": round(min(margins), 4),
        },
        "tricky": {"text": TRICKY_TEXT, "ids": tokenizer.encode(TRICKY_TEXT)},
    }
