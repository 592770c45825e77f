"""Times llama.cpp through its C interface. Reads one request of bench/workload.ts per line, and answers each."""

import functools
import json
import sys
import time

import llama_cpp
import numpy as np


@llama_cpp.llama_log_callback
def discard_log(_level, _text, _data):
    pass


def silence():
    llama_cpp.llama_log_set(discard_log, None)


@functools.lru_cache(maxsize=4)
def load(path, repack, mmap):
    settings = llama_cpp.llama_model_default_params()
    settings.use_extra_bufts = repack
    settings.load_mode = llama_cpp.LLAMA_LOAD_MODE_MMAP if mmap else llama_cpp.LLAMA_LOAD_MODE_NONE
    return Model(llama_cpp.llama_model_load_from_file(path.encode(), settings))


class Model:
    def __init__(self, pointer):
        self.pointer = pointer
        self.vocabulary = llama_cpp.llama_vocab_n_tokens(llama_cpp.llama_model_get_vocab(pointer))
        self.free = llama_cpp.llama_model_free

    def __del__(self):
        self.free(self.pointer)


def forward(model, context, batch, sequences, position):
    """Feeds each sequence's tokens, and returns the most likely next token of each."""
    row = 0
    for index, tokens in enumerate(sequences):
        for offset, token in enumerate(tokens):
            batch.token[row], batch.pos[row], batch.n_seq_id[row] = token, position + offset, 1
            batch.seq_id[row][0], batch.logits[row] = index, offset == len(tokens) - 1
            row += 1
    batch.n_tokens = row
    if llama_cpp.llama_decode(context, batch):
        raise RuntimeError("llama_decode failed")
    logits = np.ctypeslib.as_array(llama_cpp.llama_get_logits(context), (len(sequences), model.vocabulary))
    return logits.argmax(axis=1).tolist()


def measure(path, setting, threads, prompts, generate):
    model = load(path, setting["repack"], setting["mmap"])
    length, total = len(prompts[0]), len(prompts) * len(prompts[0])
    settings = llama_cpp.llama_context_default_params()
    settings.n_ctx, settings.n_seq_max = len(prompts) * (length + generate + 256), len(prompts)
    settings.n_batch, settings.n_ubatch = max(total, 512), setting["ubatch"]
    settings.n_threads = settings.n_threads_batch = threads
    settings.flash_attn_type, settings.kv_unified = int(setting["flashAttention"]), setting["unifiedCache"]
    context = llama_cpp.llama_init_from_model(model.pointer, settings)
    batch = llama_cpp.llama_batch_init(total, 0, 1)

    # A warm-up pass touches the working memory.
    forward(model, context, batch, [prompt[:512] for prompt in prompts], 0)
    llama_cpp.llama_memory_clear(llama_cpp.llama_get_memory(context), False)
    start = time.perf_counter()
    tokens = forward(model, context, batch, prompts, 0)
    prompted = time.perf_counter()
    for position in range(length, length + generate):
        tokens = forward(model, context, batch, [[token] for token in tokens], position)
    end = time.perf_counter()

    llama_cpp.llama_batch_free(batch)
    llama_cpp.llama_free(context)
    return {"prompt": total / (prompted - start), "decode": len(prompts) * generate / (end - prompted)}


if __name__ == "__main__":
    silence()
    llama_cpp.llama_backend_init()
    for line in sys.stdin:
        print(json.dumps(measure(**json.loads(line))), flush=True)
