"""Records test/fixtures/choices.json: how lm-evaluation-harness scores test/support/questions.ts.

Usage: python test/reference/choices.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

import datasets
from lm_eval import simple_evaluate
from lm_eval.models.huggingface import HFLM
from transformers import PreTrainedTokenizerFast

from fixtures import ROOT, load_model, significant, write_fixture

HUB_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def harness_scores(source, questions, window=None):
    task = {
        "task": "questions",
        "custom_dataset": lambda **_: {"test": datasets.Dataset.from_list(questions)},
        "test_split": "test",
        "output_type": "multiple_choice",
        "doc_to_text": lambda row: row["context"],
        "doc_to_choice": lambda row: row["choices"],
        "doc_to_target": lambda row: row["label"],
        "metric_list": [{"metric": name, "aggregation": "mean"} for name in ("acc", "acc_norm")],
    }
    # As in smollm2.py, the tokenizer is that of tokenizer.json.
    tokenizer = PreTrainedTokenizerFast.from_pretrained(source)
    model = HFLM(load_model(source), tokenizer=tokenizer, max_length=window)
    found = simple_evaluate(model, tasks=[task], log_samples=True)
    totals = found["results"]["questions"]
    samples = sorted(found["samples"]["questions"], key=lambda sample: sample["doc_id"])
    return {
        "accuracy": totals["acc,none"],
        "normalizedAccuracy": totals["acc_norm,none"],
        "standardError": totals["acc_stderr,none"],
        "normalizedStandardError": totals["acc_norm_stderr,none"],
        "right": [int(sample["acc"]) for sample in samples],
        "normalizedRight": [int(sample["acc_norm"]) for sample in samples],
        "logLikelihoods": [significant([value for value, _ in sample["filtered_resps"]], 7) for sample in samples],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        command = ["npx", "tsx", "test/reference/write-choice-models.ts", folder]
        written = json.loads(subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout)
        questions = written["questions"]
        scores = {
            name: harness_scores(str(Path(folder, name)), questions, window) for name, window in written["windows"]
        }
    write_fixture("choices.json", {**scores, HUB_MODEL: harness_scores(HUB_MODEL, questions)})
