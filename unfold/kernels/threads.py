"""Shares a kernel's channels among as many threads as PyTorch is set to use."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from unfold.kernels.caching import NotCompiledError
from unfold.kernels.lanes.matrix import ScratchExhaustedError
from unfold.kernels.width import WIDTH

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


def share_out(forward: Any, job: Any, count: int, is_long: bool = False) -> None:
    """Threads take small tasks as they become free, so a busy core holds nobody up.

    Python notices Ctrl-C only between tasks. If one may take long, the caller therefore only
    waits, and can tell the kernels to stop.
    """
    threads = _scratch.threads or torch.get_num_threads()
    size = (
        WIDTH
        if is_long
        else min(_CHANNELS_PER_TASK, WIDTH * max(1, count // (4 * WIDTH * threads)))
    )
    begins, cancelled = range(0, count, size), np.zeros(1, np.int64)
    tasks, helpers = iter(begins), min(threads, len(begins)) - (not is_long)

    def work() -> None:
        for begin in tasks:
            if not cancelled[0]:
                _run_task(forward, job, begin, min(begin + size, count), cancelled)

    if is_long:  # so that compiling, too, can be interrupted
        _run_task(forward, job, 0, 0, cancelled)
    running = [_pool(os.getpid()).submit(work) for _ in range(helpers)]
    try:
        if not is_long:
            work()
        while wait(running, timeout=0.2).not_done:  # on Windows, an endless wait misses Ctrl-C
            pass
    except BaseException:
        cancelled[0] = 1
        wait(running)
        raise
    for helper in running:
        helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "unfold")


def _run_task(forward: Any, job: Any, begin: int, end: int, cancelled: Any) -> None:
    """Each thread keeps its scratch buffer, and begins a task again that has lacked anything."""
    while True:
        try:
            return forward(job, _scratch.buffer, begin, end, cancelled)
        except ScratchExhaustedError:
            _scratch.buffer = np.empty(2 * len(_scratch.buffer), np.uint8)
        except NotCompiledError as missing:
            missing.mend()
