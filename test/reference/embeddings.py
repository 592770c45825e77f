"""Records sentence-transformers' vectors for the tiny encoders and two real ones, in test/fixtures/embeddings.json."""

import tempfile

from sentence_transformers import SentenceTransformer

from fixtures import ROOT, TRICKY_TEXT, significant, write_fixture, write_tiny_models

REAL = ["sentence-transformers/all-MiniLM-L6-v2", "google-bert/bert-base-uncased"]
STRIDE = 8

if __name__ == "__main__":
    recorded = {}
    with tempfile.TemporaryDirectory() as folder:
        written = write_tiny_models(folder)
        for name in written["encoders"]:
            vectors = SentenceTransformer(f"{folder}/{name}", device="cpu").encode(written["texts"])
            recorded[name] = [significant(vector) for vector in vectors.tolist()]
    texts = ["Hello!", TRICKY_TEXT, (ROOT / "examples" / "sample.txt").read_text()[:3000]]
    recorded["real"] = {"texts": texts, "stride": STRIDE}
    for name in REAL:
        vectors = SentenceTransformer(name, device="cpu").encode(texts)
        recorded[name] = [significant(vector[::STRIDE]) for vector in vectors.tolist()]
    write_fixture("embeddings.json", recorded)
