"""PyTorch at its best on a CPU."""

import ctypes

import torch
from transformers import AutoModelForCausalLM
from transformers.utils import logging

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


def tune(threads):
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    torch.set_flush_denormal(True)
    torch.set_num_threads(threads)
    # By default glibc maps and unmaps each large tensor, and a step then waits for the system to clear pages.
    ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, -1)
    ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)


def load(folder):
    """Out of training mode there is no dropout, which lowbit does not have either."""
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, attn_implementation="sdpa").eval()
