"""One Solution from those of successive chunks."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.solvers.solution import History, Solution
from unfold.tensors import map_tensors


class Collector:
    """Copies chunks into place as they come, so that the results are never held twice."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.whole: Any = None
        self.rows: list[slice | Tensor] = []
        self.histories: list[History] = []

    def add(self, chunk: Solution, rows: slice | Tensor) -> None:
        """The results for these channels."""
        self.rows.append(rows)
        if chunk.history is not None:
            self.histories.append(chunk.history)
            chunk = replace(chunk, history=None)
        if len(chunk.metric) == self.count and isinstance(rows, slice):
            self.whole = chunk
            return
        if self.whole is None:
            self.whole = map_tensors(self._blank, chunk)
        map_tensors(lambda whole, part: whole.__setitem__(rows, part), self.whole, chunk)

    def missing(self) -> Tensor:
        """The channels that have no result. Their numbers are NaN."""
        absent = torch.ones(self.count, dtype=torch.bool)
        for rows in self.rows:
            absent[rows] = False
        return absent.nonzero()[:, 0]

    def solution(self) -> Solution:
        """All channels. A history that ended early repeats its last value."""
        if not self.histories:
            return self.whole
        length = max(history.metric.shape[1] for history in self.histories)

        def joined(*courses: Tensor) -> Tensor:
            whole = self._blank(courses[0].new_empty(1, length))
            for rows, x in zip(self.rows, courses, strict=True):
                whole[rows] = torch.cat([x, x[:, -1:].expand(-1, length - x.shape[1])], 1)
            return whole

        return replace(self.whole, history=map_tensors(joined, *self.histories))

    def _blank(self, like: Tensor) -> Tensor:
        inexact = like.is_floating_point() or like.is_complex()
        return like.new_full((self.count, *like.shape[1:]), torch.nan if inexact else 0)
