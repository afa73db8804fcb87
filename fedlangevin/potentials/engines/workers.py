"""Chunks side by side on a CPU's cores.

A small convolution divides badly among threads, which wait for each other at every layer. Whole
chunks divide well, and torch releases the interpreter's lock while it computes.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch


def for_each(work: Callable[[slice], None], chunks: Sequence[slice], threads: int) -> None:
    if threads > 1 and len(chunks) > max(1, threads // 2):
        list(_pool(threads, os.getpid()).map(work, chunks))
    else:
        for chunk in chunks:
            work(chunk)


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Threads that each keep torch to one core. A forked `process` needs its own."""
    everyone = threading.Barrier(threads)

    def keep_to_one_core(_: int) -> None:
        torch.get_num_threads()  # A thread's first call resets it to the process's default.
        torch.set_num_threads(1)
        everyone.wait()

    pool = ThreadPoolExecutor(threads, "fedlangevin")
    list(pool.map(keep_to_one_core, range(threads)))
    torch.set_num_threads(threads)  # The workers have changed that default too.
    return pool
