"""Records sentence-transformers' vectors for the tiny encoders and some real ones, and the logits of two real
classifiers, in test/fixtures/embeddings.json."""

import tempfile

import torch
from sentence_transformers import CrossEncoder, SentenceTransformer
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from fixtures import ROOT, TRICKY_TEXT, significant, write_fixture, write_tiny_models

REAL = ["sentence-transformers/all-MiniLM-L6-v2", "google-bert/bert-base-uncased"]
REAL += ["sentence-transformers/all-mpnet-base-v2", "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"]
REAL += ["FacebookAI/roberta-base"]
RERANKER = "cross-encoder/ms-marco-MiniLM-L6-v2"
CLASSIFIER = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
QUERY = "How do people greet each other?"
STRIDE = 8

if __name__ == "__main__":
    recorded = {}
    with tempfile.TemporaryDirectory() as folder:
        written = write_tiny_models(folder)
        for name in written["encoders"]:
            vectors = SentenceTransformer(f"{folder}/{name}", device="cpu").encode(written["texts"])
            recorded[name] = [significant(vector) for vector in vectors.tolist()]
    texts = ["Hello!", TRICKY_TEXT, (ROOT / "examples" / "sample.txt").read_text()[:3000]]
    recorded["real"] = {"texts": texts, "stride": STRIDE, "embedders": REAL, "query": QUERY}
    for name in REAL:
        vectors = SentenceTransformer(name, device="cpu").encode(texts)
        recorded[name] = [significant(vector[::STRIDE]) for vector in vectors.tolist()]
    pairs = [(QUERY, text) for text in texts]
    scores = CrossEncoder(RERANKER, device="cpu").predict(pairs, activation_fn=torch.nn.Identity())
    recorded[RERANKER] = significant(scores.tolist())
    batch = AutoTokenizer.from_pretrained(CLASSIFIER)(texts, truncation=True, padding=True, return_tensors="pt")
    logits = AutoModelForSequenceClassification.from_pretrained(CLASSIFIER)(**batch).logits
    recorded[CLASSIFIER] = significant(logits.flatten().tolist())
    write_fixture("embeddings.json", recorded)
