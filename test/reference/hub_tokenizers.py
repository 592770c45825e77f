"""Records in test/fixtures/hub-tokenizers.json digests of the ids that Python gives seeded texts with real tokenizers.

Usage: python test/reference/hub_tokenizers.py
"""

import shutil
import tempfile
from pathlib import Path

from huggingface_hub import snapshot_download
from tokenizers import Tokenizer
from transformers import AutoTokenizer

from fixtures import write_fixture
from tokenizer_stages import digests, seeded_texts

COUNT = 2000
SIDE_FILES = ["config.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json"]
WHOLE = [
    "HuggingFaceTB/SmolLM2-135M-Instruct",
    "openai-community/gpt2",
    "FacebookAI/roberta-base",
    "facebook/bart-large-cnn",
    "openai/whisper-tiny",
    "google-bert/bert-base-uncased",
    "google-bert/bert-base-cased",
    "intfloat/e5-small-v2",
    "google-bert/bert-base-multilingual-cased",
    "sentence-transformers/all-MiniLM-L6-v2",
    "cross-encoder/ms-marco-MiniLM-L6-v2",
    "sentence-transformers/all-mpnet-base-v2",
    "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
    "FacebookAI/xlm-roberta-base",
    "google-t5/t5-small",
    "google/flan-t5-small",
]
OLDER = {
    "dslim/bert-base-NER": ["vocab.txt"],
    "google-bert/bert-base-uncased": ["vocab.txt"],
    "openai-community/gpt2": ["vocab.json", "merges.txt"],
    "FacebookAI/roberta-base": ["vocab.json", "merges.txt"],
}

if __name__ == "__main__":
    texts, cases = seeded_texts(COUNT), []
    for name, wanted in [*((name, ["tokenizer.json"]) for name in WHOLE), *OLDER.items()]:
        snapshot = Path(snapshot_download(name, allow_patterns=wanted + SIDE_FILES))
        files = [file for file in wanted + SIDE_FILES if (snapshot / file).exists()]
        if "tokenizer.json" in files:
            tokenizer = Tokenizer.from_file(str(snapshot / "tokenizer.json"))
            tokenizer.no_padding()
            tokenizer.no_truncation()
            ids = [tokenizer.encode(text).ids for text in texts]
        else:
            with tempfile.TemporaryDirectory() as folder:
                for file in files:
                    shutil.copy(snapshot / file, folder)
                ids = AutoTokenizer.from_pretrained(folder)(texts)["input_ids"]
        cases.append({"name": name, "files": files, "digests": digests(ids)})
    write_fixture("hub-tokenizers.json", {"count": COUNT, "cases": cases})
