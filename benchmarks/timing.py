"""Timing and tables. Nothing here imports `unfold`, so that any release can be measured."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any


def median_seconds(tasks: Mapping[Any, Callable[[], object]], rounds: int = 5) -> dict[Any, float]:
    """Tasks take turns, so that all see the same machine. A turn repeats one for 0.3 s."""
    times: dict[Any, list[float]] = {name: [] for name in tasks}
    for task in tasks.values():
        task()
    for _ in range(rounds):
        for name, task in tasks.items():
            began, calls = time.perf_counter(), 0
            while time.perf_counter() - began < 0.3:
                task()
                calls += 1
            times[name].append((time.perf_counter() - began) / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def timed(task: Callable[[], Any]) -> tuple[Any, float]:
    """The result and the seconds of one call."""
    began = time.perf_counter()
    return task(), time.perf_counter() - began


def repeated(task: Callable[[], Any], seconds: float) -> tuple[Any, float]:
    """The result, and the median time of as many calls as it takes to fill these seconds."""
    result, first = timed(task)
    times = [first]
    while sum(times) < seconds:
        times.append(timed(task)[1])
    return result, statistics.median(times)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown, as the docs show it."""
    lines = header, ["---"] * len(header), *rows
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(table(header, rows), end="\n\n", flush=True)
