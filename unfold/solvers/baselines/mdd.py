"""Multi-directional descent in one box per antenna, `mdd`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import Chunk, joined, repeated, take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import require_count, require_number
from unfold.geometry.boxes import antenna_boxes
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import by_violation_alone, rank_at, score_at
from unfold.solvers.base import Solver
from unfold.solvers.baselines.feasible_rule import FeasibleRule, rectangle
from unfold.solvers.outcome import Outcome
from unfold.solvers.penalty.iteration import Iterate, run_penalty_method
from unfold.tensors import chosen

_DIRECTIONS, _LENGTHS = 4, (2.0, 1.0, 0.4, 0.1)
_FIRST_REACH, _LONGEST_REACH = 0.2, 0.4  # wavelengths
_PATIENCE = 3
_TINY = 1e-300


@dataclass(frozen=True)
class MDD(Solver):
    """All antennas move at once, each inside its own box. Boxes are D apart.

    An iteration tries four descent directions at four lengths, and keeps the best metric.

    Args:
        tolerance: it stops after three iterations in a row below this relative change.
        max_iterations: a limit on iterations.
    """

    tolerance: float = 1e-3
    max_iterations: int = 200

    def __post_init__(self) -> None:
        require_number("tolerance", self.tolerance, 0)
        require_count("max_iterations", self.max_iterations)

    def layouts_per_channel(self) -> int:
        return _DIRECTIONS * len(_LENGTHS)

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        panels = {side: rectangle(model, side, "mdd") for side in model.moving}
        boxes = {side: antenna_boxes(model.count(side), x) for side, x in panels.items()}
        rule = _BoxRule(model, self.tolerance, self.max_iterations)
        rule.boxes = torch.cat(list(boxes.values()), 1).to(chunk.device)
        start = repeated({side: corners.mean(0) for side, corners in boxes.items()}, chunk)
        return run_penalty_method(model, chunk, rule, start, history)


class _BoxRule(FeasibleRule):
    may_leave_its_path = False
    boxes: Tensor  # the lower and upper corners, [2, antennas of all moving sides, 2]

    def move(self, iterate: Iterate, iteration: int) -> None:
        model, memory, chunk = self.model, iterate.memory, iterate.chunk
        forward, x = chunk.at(iterate.r), torch.cat(list(iterate.r.values()), 1)
        iterate.resources = model.resources.best(forward.args, iterate.resources)
        now = score_at(model, forward.args, iterate.resources)
        metric, broken = now.metric, now.violation > CONSTRAINT_TOLERANCE
        slopes = joined(model.partials(forward.args, iterate.resources).total(forward))
        if broken.any():
            violation = model.violation(forward.args, iterate.resources)[1]
            slopes = chosen(broken, joined(violation.total(forward)), slopes)
        descent = -slopes.view_as(x).nan_to_num(0, 0, 0)
        descent[((x <= self.boxes[0]) & (descent < 0)) | ((x >= self.boxes[1]) & (descent > 0))] = 0
        if iteration == 0:
            memory |= {"reach": torch.full_like(metric, _FIRST_REACH), "last": descent * 0}
            memory["idle"] = torch.zeros_like(metric)

        directions = _directions(descent, memory["last"])
        lengths = memory["reach"][:, None] * x.new_tensor(_LENGTHS)
        moves = (directions[:, :, None] * lengths[:, None, :, None, None]).flatten(1, 2)
        trials = torch.clamp(x[:, None] + moves, *self.boxes)
        every = torch.arange(len(x), device=x.device)
        owner = every.repeat_interleave(trials.shape[1])
        counts = [len(r[0]) for r in iterate.r.values()]
        positions = dict(zip(iterate.r, trials.flatten(0, 1).split(counts, 1), strict=True))
        link = chunk.select(owner).at(positions).args
        top, which = rank_at(model, link, take(iterate.resources, owner)).in_rows(len(x)).best()

        before = by_violation_alone(now.rank(model))
        improves = top.beats(before)
        moved = torch.where(improves[:, None, None], trials[every, which], x)
        iterate.r = dict(zip(iterate.r, moved.split(counts, 1), strict=True))
        reach = torch.where(improves, lengths[every, which % len(_LENGTHS)], lengths[:, -1] / 2)
        least = (model.quality(metric * (1 + self.tolerance)) - model.quality(metric)).abs()
        idle = (memory["idle"] + 1) * ~top.beats(Rank(before.violation, before.quality + least))
        memory |= {"reach": reach.clamp_max(_LONGEST_REACH), "last": moved - x, "idle": idle}
        memory["settled"] = idle >= _PATIENCE


def _directions(descent: Tensor, last_move: Tensor) -> Tensor:
    """Steepest; every antenna equally far; every coordinate equally far; with momentum."""

    def unit(move: Tensor) -> Tensor:
        return move / (move.square().sum(2, keepdim=True).mean(1, keepdim=True) + _TINY).sqrt()

    even = descent / (descent.norm(dim=2, keepdim=True) + _TINY)
    candidates = (descent, even, descent.sign(), unit(descent) + unit(last_move))
    return torch.stack([unit(each) for each in candidates], 1)
