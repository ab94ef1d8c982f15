"""Shares a kernel's channels among as many threads as PyTorch is set to use."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from unfold.kernels.lanes import WIDTH
from unfold.kernels.matrix import ScratchExhaustedError

_CHANNELS_PER_TASK = 64


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.buffer = np.empty(2**20, np.uint8)
        self.threads = 0  # inside `cores_for_kernels`, PyTorch's count before it


_scratch = _Scratch()


@contextmanager
def cores_for_kernels() -> Iterator[None]:
    """Give the small PyTorch operations around the kernels a quarter of the caller's threads.

    After each operation OpenMP's threads spin for milliseconds, on cores that the kernels need.
    """
    outer, _scratch.threads = _scratch.threads, _scratch.threads or torch.get_num_threads()
    try:
        with _openmp().limit(limits=max(1, _scratch.threads // 4)):
            yield
    finally:
        _scratch.threads = outer


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def share_out(forward: Any, job: Any, count: int) -> None:
    """Threads take small tasks as they become free, so a busy core holds nobody up."""
    threads = _scratch.threads or torch.get_num_threads()
    size = min(_CHANNELS_PER_TASK, WIDTH * max(1, count // (4 * WIDTH * threads)))
    begins = range(0, count, size)
    tasks, helpers = iter(begins), min(threads, len(begins)) - 1

    def work() -> None:
        for begin in tasks:
            _run_task(forward, job, begin, min(begin + size, count))

    running = [_pool(os.getpid()).submit(work) for _ in range(helpers)]
    work()
    for helper in running:
        helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "unfold")


def _run_task(forward: Any, job: Any, begin: int, end: int) -> None:
    """Each thread keeps its scratch buffer, and enlarges it until the task fits."""
    while True:
        try:
            return forward(job, _scratch.buffer, begin, end)
        except ScratchExhaustedError:
            _scratch.buffer = np.empty(2 * len(_scratch.buffer), np.uint8)
