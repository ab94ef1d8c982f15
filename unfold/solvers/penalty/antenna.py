"""One antenna or block moving while the rest stays, as the sequential solvers need it."""

from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import ForwardPass, take
from unfold.channels.propagation import LinkPass, chain_rule, oriented, response
from unfold.model.derivatives import Resources
from unfold.solvers.penalty.constraints import Subproblem


class Part:
    """Some elements of a variable, which follow their moves in place. `rows` pick channels.

    Its points are flat, [rows, numbers].
    """

    def __init__(
        self, model: Subproblem, forward: Any, resources: Resources, name: str, index: int | None
    ) -> None:
        """Without an `index` it is the whole variable."""
        self.model = model
        self.args = forward.args
        self.resources = resources
        self.name = name
        self.elements = slice(None) if index is None else slice(index, index + 1)
        self.layouts = self.args.positions[name]
        whole = forward.domains[name]
        self.domain = whole if index is None else whole.antenna(index)
        self.all_rows = torch.arange(len(self.layouts), device=self.layouts.device)

    def of(self, values: Tensor, rows: Tensor) -> Tensor:
        """Its part of values of the whole variable."""
        return values[rows, self.elements].flatten(1)

    def _as_elements(self, points: Tensor) -> Tensor:
        return points.view(len(points), -1, self.layouts.shape[2])

    def confined(self, rows: Tensor, points: Tensor) -> Tensor:
        """Within the set."""
        return self.domain.select(rows).confine(self._as_elements(points)).flatten(1)

    def tried(self, rows: Tensor, points: Tensor) -> Any:
        """A copy of the link, with the part at `points`."""
        args = self.args.select(rows)
        args.positions[self.name][:, self.elements] = self._as_elements(points)
        return args

    def take(self, rows: Tensor, tried: Any, which: Tensor) -> None:
        """Move `rows` to where the channels `which` of the last link that was `tried` stand."""
        self.layouts[rows, self.elements] = tried.positions[self.name][which, self.elements]

    def gradient(self, rows: Tensor) -> Tensor:
        """Of the objective at fixed resources, and 0 where it is not finite."""
        partials = self.model.partials(self.args.select(rows), take(self.resources, rows))
        return partials.positions[self.name][:, self.elements].flatten(1).nan_to_num(0, 0, 0)


class Antenna(Part):
    """An antenna of a built-in link. A move recomputes one row of H."""

    def __init__(
        self, model: Subproblem, forward: Any, resources: Resources, name: str, index: int
    ) -> None:
        super().__init__(model, forward, resources, name, index)
        self.index, self.H = index, oriented(forward.link.H, name)
        self.mixing, self.responses = forward.mixing(name), forward.responses[name]
        self.wavevectors = forward.wavevectors[name]

    def tried(self, rows: Tensor, points: Tensor) -> Any:
        args, (mixing, wavevectors) = super().tried(rows, points), self.factors(rows)
        self._tried_responses = response(wavevectors, points[:, None])
        oriented(args.H, self.name).narrow(-2, self.index, 1).copy_(self._tried_responses @ mixing)
        return args

    def take(self, rows: Tensor, tried: Any, which: Tensor) -> None:
        row = oriented(tried.H, self.name).narrow(-2, self.index, 1)[which]
        points = tried.positions[self.name][which, self.index]
        self.store(rows, points, self._tried_responses[which], row)

    def factors(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The mixing matrices and wavevectors, for distinct `rows` in rising order."""
        if len(rows) == len(self.mixing):
            return self.mixing, self.wavevectors
        return self.mixing.index_select(0, rows), self.wavevectors.index_select(0, rows)

    def put(self, rows: Tensor, points: Tensor) -> None:
        """Move to `points` [rows, 2], and recompute one row of H."""
        mixing, wavevectors = self.factors(rows)
        responses = response(wavevectors, points[:, None])
        self.store(rows, points, responses, responses @ mixing)

    def store(self, rows: Tensor, points: Tensor, responses: Tensor, row: Tensor) -> None:
        """Move to `points`, whose responses and row of H, each [rows, ..., 1, .], are known."""
        self.layouts[rows, self.index] = points
        self.responses.select(-2, self.index)[rows] = responses[..., 0, :]
        self.H.select(-2, self.index)[rows] = row[..., 0, :]

    def objective(self, rows: Tensor) -> Tensor:
        """At fixed resources, [rows]."""
        return self.model.objective(self.args.select(rows), take(self.resources, rows))

    def gradient(self, rows: Tensor) -> Tensor:
        """Of that in the position, [rows, 2], and 0 where it is not finite."""
        partials = self.model.partials(self.args.select(rows), take(self.resources, rows))
        by_row = oriented(partials.H, self.name).narrow(-2, self.index, 1)
        mixing, wavevectors = self.factors(rows)
        responses = self.responses.narrow(-2, self.index, 1)[rows]
        points = self.layouts[rows, self.index, None]
        gradient = chain_rule(by_row, mixing, responses, wavevectors, points)[:, 0]
        if self.name in partials.positions:
            gradient += partials.positions[self.name][:, self.index]
        return gradient.nan_to_num(0, 0, 0)


def parts_of(
    model: Subproblem, forward: ForwardPass, resources: Resources, name: str
) -> list[Part]:
    """Each antenna or point by itself, and any other variable whole."""
    if not forward.domains[name].jumps:
        return [Part(model, forward, resources, name, None)]
    kind = Antenna if isinstance(forward, LinkPass) else Part
    count = forward.args.positions[name].shape[1]
    return [kind(model, forward, resources, name, index) for index in range(count)]
