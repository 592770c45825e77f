"""Records test/fixtures/smollm2.json from HuggingFaceTB/SmolLM2-135M-Instruct.

Usage: python test/reference/smollm2.py
"""

from transformers import PreTrainedTokenizerFast

from fixtures import load_model, real_model_fixture, write_fixture

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"

if __name__ == "__main__":
    # AutoTokenizer would build GPT-2's pipeline, and drop the split at digits that tokenizer.json asks for.
    model, tokenizer = load_model(NAME), PreTrainedTokenizerFast.from_pretrained(NAME)
    write_fixture("smollm2.json", real_model_fixture(model, tokenizer, "The oldest bridge in the city was built"))
