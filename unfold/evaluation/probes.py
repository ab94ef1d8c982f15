"""What a problem's code gives at some points, kept so that a later change of it shows.

Values tell more than the source would: an edited helper or constant changes them, and an edited
comment does not. The points are scattered over the variables' sets, or are the solvers' results.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import naming_file
from unfold.evaluation.scoring import Case
from unfold.formats.archives import Arrays, read_archive, write_arrays
from unfold.model.system import System
from unfold.model.task import posed
from unfold.solvers.solution import Solution

Point = dict[str, Tensor]  # each variable as the user's code takes it, [channels, ...]

_CHANNELS, _SCATTERED = 16, 4
# Another machine rounds differently. So a value may be off by _SAFETY times what it changes by when
# the point changes by the share _SHAKE, plus the share _ROUNDING of itself.
_SHAKE, _SAFETY, _ROUNDING = 1e-7, 10.0, 1e-10
_SET_TOLERANCE = 1e-9
_SET_ATTRIBUTES = ("step", "options", "least", "most")  # of slots, a Choice and a Subset
_SETTINGS = ("metric_name", "higher_is_better", "classical_rho", "closed_form", "placement_model")


def write_probes(path: Path, case: Case, solutions: Iterable[Solution]) -> None:
    """The points, the values at them, and by how much each value may differ elsewhere."""
    with _quietly():
        code = _Code(case)
        points = [*code.scattered, *map(code.point_of, solutions)]
        arrays = {f"point.{name}": _stacked(x[name] for x in points) for name in points[0]}
        for name, values in code.definition().items():
            arrays[f"definition.{name}"] = values
        shaken = code.values([_shaken(point) for point in points])
        for name, values in code.values(points).items():
            arrays[f"value.{name}"] = values
            arrays[f"slack.{name}"] = _slack(values, shaken[name])
    write_arrays(path, arrays)


def changed_part(path: Path, case: Case) -> str:
    """What no longer gives the values in this file, such as "objective"; empty if all does."""
    with naming_file(path, "probe"):
        arrays = read_archive(path)

    def stored(group: str) -> Arrays:
        return {k.partition(".")[2]: x for k, x in arrays.items() if k.startswith(f"{group}.")}

    with _quietly():
        code = _Code(case)
        definition = code.definition()
        for name, old in stored("definition").items():
            if not _is_same_definition(old, definition.get(name, np.empty(0))):
                return name
        stacks = {k: torch.tensor(x, device=code.data.device) for k, x in stored("point").items()}
        rows = zip(*stacks.values(), strict=True)
        values = code.values([dict(zip(stacks, row, strict=True)) for row in rows])
        old_values, slacks = stored("value"), stored("slack")
        for name, old in old_values.items():
            if name not in values or not _agree(old, values[name], slacks[name]):
                return name
    return next((name for name, x in values.items() if x.size and name not in old_values), "")


class _Code:
    """The problem on the first few channels."""

    def __init__(self, case: Case) -> None:
        self.task: Any = case.task
        self.model, self.data, _, _ = posed(self.task, case.channels[:_CHANNELS])
        self.chunk = self.model.reader.propagate(self.data)

    def definition(self) -> Arrays:
        """The variables with their sets and starts, and the class's own settings."""
        model, starts = self.model, self.model.start_layouts()
        parts = {"variables": np.array(list(starts))}
        for name, layout in self._layouts(seed=0).items():
            domain, reach = model.domain_of(name), model.reaches().get(name, np.inf)
            outline = domain.region.outline if domain.region else ()
            numbers = [layout[0].cpu(), domain.min_distance, reach, *outline]
            # One scattered point need not show these.
            numbers += [getattr(domain, x) for x in _SET_ATTRIBUTES if hasattr(domain, x)]
            parts[f"set of {name}"] = np.concatenate([np.ravel(x) for x in numbers])
            parts[f"start of {name}"] = starts[name].numpy(force=True)
        settings = {name: getattr(self.task, name, None) for name in _SETTINGS}
        return parts | {name: np.array(str(x)) for name, x in settings.items()}

    @cached_property
    def scattered(self) -> list[Point]:
        """Arbitrary points, the same on every machine."""
        return [self.model.declared(self._layouts(k), self.chunk) for k in range(_SCATTERED)]

    def _layouts(self, seed: int) -> Point:
        random, layouts = np.random.RandomState(seed), {}  # whose numbers NumPy never changes
        for name, start in self.model.start_layouts().items():
            draws = torch.from_numpy(random.uniform(-1, 1, (len(self.data), *start.shape)))
            layouts[name] = self.model.domain_of(name).scattered(draws).to(self.data.device)
        return layouts

    def point_of(self, solution: Solution) -> Point:
        """Of a variable that has a value for each subcarrier, the first."""
        found, point = solution.variables or solution.positions, {}
        for name, like in self.scattered[0].items():
            values = found[name][: len(like)]
            point[name] = values[:, 0] if values.ndim > like.ndim else values
        return point

    def values(self, points: list[Point]) -> Arrays:
        """Each method's results, [points, channels, results for one channel]."""
        names = ["objective", "constraints", "equalities", "metric", "resources"]
        methods: dict[str, Callable[[Point], Any]] = {
            name: partial(self._call, name) for name in names if hasattr(self.task, name)
        }
        methods["quality"] = lambda x: self.task.quality(self._call("metric", x))
        return {name: self._table(method, points) for name, method in methods.items()}

    def _call(self, method: str, x: Point) -> Any:
        if isinstance(self.task, System):
            return getattr(self.task, method)(x, self.data.as_given())
        link = self.chunk.at(x).args
        resources = self.task.update_resources(link, self.task.update_resources(link, None))
        return getattr(self.task, method)(link, resources)

    def _table(self, method: Callable[[Point], Any], points: list[Point]) -> Any:
        """NaN at a point where the code fails, as it may at a singular matrix."""
        count, results = len(self.data), {}
        for index, point in enumerate(points):
            try:
                results[index] = _numbers(method({k: x.clone() for k, x in point.items()}), count)
            except Exception:
                continue
        width = max((x.shape[1] for x in results.values()), default=1)
        table = np.full((len(points), count, width), np.nan)
        for index, numbers in results.items():
            table[index, :, : numbers.shape[1]] = numbers
        return table


def _numbers(result: Any, count: int) -> Any:
    """[count, n]. A resource counts by its norm, since an eigenvector's phase is arbitrary."""
    if not isinstance(result, Mapping):
        return result.reshape(count, result.numel() // count).double().numpy(force=True)
    flat = (result[name].reshape(count, -1).numpy(force=True) for name in sorted(result))
    return np.array([np.linalg.norm(x, axis=1) for x in flat]).reshape(len(result), count).T


def _stacked(tensors: Iterable[Tensor]) -> Any:
    return np.stack([x.numpy(force=True) for x in tensors])


def _shaken(point: Point) -> Point:
    random = np.random.RandomState(0)
    factors = {name: 1 + _SHAKE * random.standard_normal(x.shape) for name, x in point.items()}
    return {name: x * torch.from_numpy(factors[name]).to(x) for name, x in point.items()}


def _slack(values: Any, shaken: Any) -> Any:
    """A value that is finite only on one side of the shake is not compared."""
    if shaken.shape != values.shape:
        return _ROUNDING * np.abs(values)
    change = np.nan_to_num(np.abs(shaken - values), nan=0, posinf=0)
    # A single change can be 0 by chance, so a typical one of the same output is added.
    usual = np.quantile(change, 0.75, axis=(0, 1)) if change.size else 0
    slack = _SAFETY * (change + usual) + _ROUNDING * np.nan_to_num(np.abs(values), posinf=0)
    return np.where(np.isfinite(values) == np.isfinite(shaken), slack, np.inf)


def _is_same_definition(old: Any, new: Any) -> bool:
    if old.dtype.kind == "U":
        return np.array_equal(old, new)
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return _agree(old, new, _SET_TOLERANCE * size)


def _agree(old: Any, new: Any, slack: Any) -> bool:
    if old.shape != new.shape:
        return False
    both_undefined = ~np.isfinite(old) & ~np.isfinite(new)
    return bool(((np.abs(new - old) <= slack) | both_undefined | np.isinf(slack)).all())


@contextmanager
def _quietly() -> Iterator[None]:
    """Solving has given the warnings that matter."""
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        yield
