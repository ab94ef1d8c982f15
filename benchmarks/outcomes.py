"""What a solver reaches on some channels and in what time, and how a table says it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from common import Run, figures, with_interval
from torch import Tensor

from unfold.backends.machine.translations import translating_at_once
from unfold.errors import NotApplicableError
from unfold.evaluation.rows import percent
from unfold.solvers.base import Solver

OURS = "unfolded", "unfolded_search"
# Channels in the untimed call. Only some take Newton steps, so a fast solver gets many.
_FAST, _FAST_WARM_UP, _SLOW_WARM_UP = (*OURS, "upa", "fpa", "random"), 64, 1


@dataclass(frozen=True)
class Outcome:
    """Of one solver: the `metric` and the verdict for each channel, and the seconds for all."""

    task: Any
    metric: Tensor
    feasible: Tensor
    seconds: float

    @property
    def milliseconds(self) -> str:
        """For one channel."""
        return figures(1e3 * self.seconds / len(self.metric))

    def value(self, digits: int = 2) -> str:
        """The mean of the feasible channels, with their share unless it is all.

        A metric with a quality scale of its own is heavy-tailed, and has its median instead.
        """
        kept = self.metric[self.feasible]
        if not len(kept):
            return "none feasible"
        text = (
            f"{kept.quantile(0.5):.3f}" if self.task.quality_name else f"{kept.mean():.{digits}f}"
        )
        return text + _share(self.feasible)

    def cell(self, digits: int = 2) -> str:
        return f"{self.value(digits)} ({self.milliseconds})"

    def gains_over(self, other: "Outcome") -> Tensor:
        """On the channels where both are feasible. Positive is better, whatever the metric."""
        gains = self.task.quality(self.metric) - self.task.quality(other.metric)
        return gains[self.feasible & other.feasible]

    def lead_over(self, other: "Outcome", digits: int = 2) -> str:
        """The mean gain and its 95% interval, with the share of channels that it is taken on."""
        if not len(gains := self.gains_over(other)):
            return "none feasible"
        return with_interval(gains, digits) + _share(self.feasible & other.feasible)


def _share(kept: Tensor) -> str:
    return "" if kept.all() else f", {percent(float(kept.double().mean()))}"


def _first(data: Any, count: int) -> Any:
    return {name: x[:count] for name, x in data.items()} if isinstance(data, dict) else data[:count]


def outcome(run: Run, name: str, task: Any, data: Any, **options: Any) -> Outcome:
    """What a solver compiles, a baseline too, is made into machine code before it is timed."""
    solver = run.solver(name, task, **options)
    if hasattr(solver, "backend") or name in OURS:
        with translating_at_once():
            solver.solve(task, _first(data, _FAST_WARM_UP if name in _FAST else _SLOW_WARM_UP))
    else:  # a few steps load what PyTorch loads on first use
        replace(run, is_quick=True).solver(name, task, **options).solve(task, _first(data, 1))
    solution, seconds = run.timed(partial(solver.solve, task, data))
    return Outcome(task, solution.metric, solution.feasible, seconds)


def untimed(solver: Solver, task: Any, data: Any) -> Outcome:
    solution = solver.solve(task, data)
    return Outcome(task, solution.metric, solution.feasible, float("nan"))


def outcomes(run: Run, names: tuple[str, ...], task: Any, data: Any) -> dict[str, Outcome]:
    """Of those solvers that apply."""
    found = {}
    for name in names:
        try:
            found[name] = outcome(run, name, task, data)
        except NotApplicableError:
            continue
    return found


def cells(found: Mapping[str, Outcome], names: tuple[str, ...]) -> list[str]:
    return [found[name].cell() if name in found else "n/a" for name in names]


def strongest(found: Mapping[str, Outcome]) -> str:
    """The baseline over which `unfolded` gains least, on the channels where both are feasible."""
    gains = {name: found["unfolded"].gains_over(x) for name, x in found.items() if name not in OURS}
    return min((name for name in gains if len(gains[name])), key=lambda x: float(gains[x].mean()))


def lead(found: Mapping[str, Outcome], digits: int = 2) -> str:
    """Of `unfolded` over the strongest baseline, with its name."""
    name = strongest(found)
    return f"{found['unfolded'].lead_over(found[name], digits)} over `{name}`"


def quoted(names: Any) -> list[str]:
    return [f"`{name}`" for name in names]
