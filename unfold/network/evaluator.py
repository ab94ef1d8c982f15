"""The only way from the network to a model's functions, in PyTorch.

An evaluator answers three questions: what a layout is worth, which way a step should go, and what
would happen if one element stood elsewhere. Between steps it remembers resources and multipliers.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions, joined, merged, take
from unfold.channels.propagation import Link, oriented
from unfold.model.memory import most_rows
from unfold.model.model import GradientRule, Memory, Model, Slopes, Tuning
from unfold.model.ranking import Rank
from unfold.model.scoring import in_pieces
from unfold.network.constraints import handling_of
from unfold.network.plan import Outlook
from unfold.tensors import concatenate, map_tensors


class Evaluator:
    """For `model` on `chunk`. Steps follow the model's stand-in, if that is allowed."""

    def __init__(self, model: Model, chunk: Chunk, allows_stand_in: bool = True) -> None:
        self.model, self.chunk, self.handling = model, chunk, handling_of(model)
        self._rule = gradient_rule(model, allows_stand_in)
        self.memory = Memory()

    @cached_property
    def most_rows(self) -> int:
        """Placement tries many points for each channel, which need not fit in memory together."""
        return most_rows(self.model, self.chunk)

    def restart(self, positions: Positions) -> None:
        """Begin the resources anew, since those of another layout are no use. Multipliers stay."""
        rule = self.model.resources
        first = None if rule.is_closed_form else rule.update(self.chunk.at(positions).args, None)
        self.memory = self.memory._replace(resources=first or None)

    @torch.no_grad()
    def value(self, positions: Positions, with_objective: bool = False) -> tuple[Rank, Tensor]:
        """The rank after one update of the resources; and the objective [B], or else -inf."""
        args = self.chunk.at(positions).args
        resources = self.model.resources.update(args, self.memory.resources)
        none = -torch.inf * args.ones()
        objective = self.model.objective(args, resources) if with_objective else none
        return self.model.rank(args, resources), objective

    def gradient(self, positions: Positions, tuning: Tuning) -> tuple[Tensor | None, Positions]:
        """The value [B] on which steps descend, if it is known, and its gradient."""
        value, gradient, self.memory = self._at(self.chunk, positions, self.memory, tuning)
        return value, gradient

    @torch.no_grad()
    def outlook(self, positions: Positions, units: Positions) -> Outlook:
        """From `positions`, with each variable's `units`. It leaves no trace in the memory."""
        args, domains = self.chunk.at(positions).args, self.chunk.domains
        merit, gradient, _ = self._at(self.chunk, positions, self.memory, Tuning.neutral(args))
        slopes = {k: domains[k].along(positions[k], x) * units[k] for k, x in gradient.items()}
        first = self.model.single.constraints(self.model.separated(args, {})[0], {})
        multipliers = self.memory.multipliers or self.handling.first_multipliers(first)
        packed = torch.cat(list(multipliers.values()), -1) if multipliers else first
        return Outlook(
            merit=args.ones() * (torch.nan if merit is None else merit),
            slope=joined(slopes).nan_to_num(0, 0, 0).norm(dim=1),
            multipliers=packed.reshape(len(self.chunk), packed.numel() // len(self.chunk)),
        )

    def resume(self, multipliers: Tensor) -> None:
        """Go on from the `multipliers` of an outlook."""
        each = multipliers.unflatten(
            1, (self.chunk.scenarios, multipliers.shape[1] // self.chunk.scenarios)
        )
        named = self.handling.unpacked(each if self.chunk.is_pooled else each[:, 0])
        self.memory = Memory(multipliers=named or None)

    def after_step(self, positions: Positions) -> Positions:
        """Where a step to `positions` ends, with the constraints in mind."""
        return self.handling.after_step(self.model, self.chunk, positions, self.memory)

    @torch.no_grad()
    def probe(
        self, positions: Positions, name: str, element: int, points: Tensor, tuning: Tuning
    ) -> tuple[Tensor, Positions]:
        """`gradient` [B, G, ...], with one element at each of `points` [B, G, width].

        It leaves no trace in the memory.
        """
        count = points.shape[1]
        trials = {k: x.repeat_interleave(count, 0) for k, x in positions.items()}
        trials[name][:, element] = points.flatten(0, 1)

        def piece(rows: Tensor) -> dict[str, Any]:
            owners = rows // count
            memory = Memory(*(each and take(each, owners) for each in self.memory))
            own, chunk = Tuning(*(x[owners] for x in tuning)), self.chunk.select(owners)
            value, gradient, _ = self._at(chunk, take(trials, rows), memory, own)
            return {"value": value, "gradient": gradient}

        every = torch.arange(len(points) * count, device=points.device)
        found = concatenate([piece(rows) for rows in every.split(self.most_rows)])
        found = map_tensors(lambda x: x.unflatten(0, (-1, count)), found)
        return found["value"], found["gradient"]

    def probe_rows(
        self, link: Link, side: str, antenna: int, points: Tensor, rows: Tensor, allowed: Tensor
    ) -> Rank:
        """`value` [B, G], with one antenna of a built-in link at each `allowed` one of `points`.

        `link.H` is [B, S, ...], and `rows` [B, S, G, others] are the antenna's rows of it there.
        The quality is the mean over the scenarios.
        """
        single, previous = self.model.single, self.memory.resources
        if not self.chunk.is_pooled:
            link = link.replaced(extras={name: x[:, None] for name, x in link.extras.items()})
            previous = previous and {name: x[:, None] for name, x in previous.items()}

        def piece(pairs: Tensor) -> Tensor:
            channel, point = pairs.T
            moved = link.select(channel)
            oriented(moved.H, side)[:, :, antenna] = rows[channel, :, point]
            moved.positions[side][:, antenna] = points[channel, point]
            flat, earlier = moved.flattened(), merged(previous and take(previous, channel))
            try:
                rank = single.rank(flat, single.resources.update(flat, earlier)).in_rows(len(pairs))
            except torch.linalg.LinAlgError:  # find the point, and spare the rest
                if len(pairs) == 1:
                    return points.new_full((1, 2), torch.nan)
                return torch.cat([piece(half) for half in pairs.chunk(2)])
            return torch.stack([rank.quality.mean(1), rank.violation.amax(1)], 1)

        found = points.new_zeros(*allowed.shape, 2)  # the quality and the violation
        if allowed.any():
            pairs, entries = allowed.nonzero(), link.H[0].numel()
            found[allowed] = in_pieces(piece, pairs, entries, self.most_rows).double()
        return Rank.of(*found.unbind(2))

    def _at(
        self, chunk: Chunk, positions: Positions, memory: Memory, tuning: Tuning
    ) -> tuple[Tensor | None, Positions, Memory]:
        forward = chunk.at(positions)
        partials, memory = self.model.over_scenarios(self._rule, forward.args, memory, tuning)
        return partials.value, partials.total(forward), memory


def gradient_rule(model: Model, allows_stand_in: bool = True) -> GradientRule:
    """What steps follow in one scenario."""
    has_stand_in = model.single.shortcuts.stand_in is not None
    return _of_stand_in if has_stand_in and allows_stand_in else handling_of(model).gradient


def _of_stand_in(model: Model, args: Arguments, memory: Memory, tuning: Tuning) -> Slopes:
    return model.shortcuts.stand_in(args, *tuning), Memory()
