"""From a run of the network to each channel's result, on which PyTorch has the last word."""

from typing import Any

import torch
from torch import Tensor

from unfold.backends.pytorch import TorchEngine
from unfold.channels.chunk import Arguments, take
from unfold.channels.randomness import ChannelRandom
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import warn
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import Score, score_at
from unfold.model.slips import source_of
from unfold.network.coefficients import BY_OBJECTIVE
from unfold.network.runs import Engine, Reached, Run, Tactics
from unfold.tensors import map_tensors

# Relative. Resources that have not quite settled still move a little in one more update.
_AGREEMENT, _UNSETTLED_AGREEMENT = 1e-5, 1e-3


def with_draws(run: Run, engine: Engine, seed: int) -> Run:
    """With the uniform numbers that it needs, which belong to the channels and the seed."""
    elements = sum(map(engine.model.count, engine.model.jumping()))
    random = ChannelRandom(engine.chunk.identity, seed)
    return run._replace(
        draws=random.uniform(run.share, len(run.plan), elements + 1, 3).flatten(0, 1)
    )


def best_of(engine: Engine, run: Run) -> Reached:
    """Each channel's best lane, with the scores that the user's own code gives it.

    Where a generated program has come to other scores, or float32 is too coarse for them, its
    choices were wrong too. Those channels are solved again in PyTorch.
    """
    model, chunk = engine.model, engine.chunk
    reached = _best_lanes(model, engine.run(run), run)
    has_stand_ins = model.shortcuts.is_beyond_stand_ins is not None
    if not (engine.is_generated or has_stand_ins):
        return reached
    args, doubted = chunk.at(reached.positions).args, torch.zeros_like(reached.feasible)
    if engine.is_generated:
        score, agrees = _confirmed(model, args, reached.score)
        reached, doubted = reached._replace(score=score), ~agrees
        doubted = doubted if reached.too_coarse is None else doubted | reached.too_coarse
    is_beyond = model.shortcuts.is_beyond_stand_ins
    singular = None if torch.is_grad_enabled() or not has_stand_ins else is_beyond(args, chunk)
    if singular is not None and singular.any():
        exact = engine.tactics._replace(ranking=BY_OBJECTIVE, is_exact=True)
        reached, doubted = _again(engine, exact, run, reached, singular), doubted & ~singular
    if not engine.is_generated or not (doubted | reached.without_gradient).any():
        return reached
    again = _again(engine, engine.tactics, run, reached, doubted | reached.without_gradient)
    return again._replace(redone=doubted | (reached.without_gradient & ~again.without_gradient))


def _again(engine: Engine, tactics: Tactics, run: Run, reached: Reached, mask: Tensor) -> Reached:
    """With the channels of `mask` solved in PyTorch."""
    rows = mask.nonzero()[:, 0]
    plain = TorchEngine(tactics, engine.model, engine.chunk.select(rows))
    part = _part_of(run, rows, len(mask))
    again = _best_lanes(engine.model, plain.run(part), part)

    def merged(whole: Any, own: Any) -> Any:
        return map_tensors(lambda x, y: x.index_copy(0, rows, y.to(x)), whole, own)

    return Reached(
        positions=merged(reached.positions, again.positions),
        score=merged(reached.score, again.score),
        feasible=merged(reached.feasible, again.feasible),
        residual=merged(reached.residual, again.residual),
        without_gradient=merged(reached.without_gradient, again.without_gradient),
        course=[
            (merged(a, c), merged(b, d))
            for (a, b), (c, d) in zip(reached.course, again.course, strict=run.history)
        ],
    )


def _part_of(run: Run, rows: Tensor, count: int) -> Run:
    lanes = (run.share * rows[:, None] + torch.arange(run.share, device=rows.device)).flatten()
    start = run.start and take(run.start, rows if run.start_count == count else lanes)
    return run._replace(
        start=start,
        draws=None if run.draws is None else run.draws[lanes],
        ceiling=None if run.ceiling is None else run.ceiling[rows],
    )


def _confirmed(model: Model, args: Arguments, claimed: Score) -> tuple[Score, Tensor]:
    is_iterative = bool(claimed.resources) and not model.resources.is_closed_form
    resources = model.resources.update(args, claimed.resources if is_iterative else None)
    score = score_at(model, args, resources)
    floor = 1e-10 * (score.objective.abs() + score.metric.abs()).nan_to_num(0, 0, 0)

    def are_close(first: Tensor, second: Tensor, slack: Any) -> Tensor:
        slack = slack + (_UNSETTLED_AGREEMENT if is_iterative else _AGREEMENT) * second.abs()
        both_undefined = ~first.isfinite() & ~second.isfinite()
        return (((first - second).abs() <= slack) & second.isfinite()) | both_undefined

    agrees = are_close(claimed.objective, score.objective, floor) & are_close(
        claimed.metric, score.metric, floor
    )
    agrees &= are_close(claimed.violation, score.violation, CONSTRAINT_TOLERANCE / 10)
    improved = model.resources.improved(args, resources) if model.resources.improved else resources
    if any(improved[name] is not x for name, x in resources.items()):
        score = score_at(model, args, improved)
    return score, agrees


def _best_lanes(model: Model, reached: Reached, run: Run) -> Reached:
    if run.share == 1:
        return reached
    eligible = reached.feasible
    if run.ceiling is not None:
        eligible = eligible & ~(reached.score.objective > run.ceiling.repeat_interleave(run.share))
    violation, quality = reached.score.rank(model)
    best = Rank(violation.where(eligible, torch.inf), quality.where(eligible, -torch.inf)).order(
        run.share
    )[:, 0]
    rows = best + run.share * torch.arange(len(best), device=best.device)

    def picked(part: Any) -> Any:
        return map_tensors(lambda x: x[rows], part)

    fields = reached._replace(course=None)._asdict()  # type: ignore[arg-type]
    course = [(picked(r), picked(z)) for r, z in reached.course]
    return Reached(**picked(fields))._replace(course=course)


def warn_of_redone(model: Model, count: int) -> None:
    """That this many channels were solved again, if any were."""
    if count:
        warn(
            f"The compiled {model.name} disagreed with its PyTorch code ({source_of(model)}) "
            f"on {count} channels, which were solved again in PyTorch. Look for a singular matrix, "
            "or for very small or large numbers; backend=torch hides this warning."
        )
