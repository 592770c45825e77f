"""Records test/fixtures/smollm2.json from HuggingFaceTB/SmolLM2-135M-Instruct.

Usage: python test/reference/smollm2.py
"""

from transformers import AutoTokenizer

from fixtures import load_model, real_model_fixture, write_fixture

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"

if __name__ == "__main__":
    model, tokenizer = load_model(NAME), AutoTokenizer.from_pretrained(NAME)
    write_fixture("smollm2.json", real_model_fixture(model, tokenizer, "The oldest bridge in the city was built"))
