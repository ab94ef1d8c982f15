"""From a run of the network to each channel's result, on which PyTorch has the last word.

The best lane of each channel passes through the `CLOSING_LAYERS`. They are written in PyTorch
alone, and follow either backend. Each takes the engine, the run and what was reached so far. Add a
new one last, since a channel that is solved again does not pass through the earlier ones again.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.interface import Engine
from unfold.backends.pytorch import TorchEngine
from unfold.channels.chunk import Chunk, Positions, take
from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.errors import warn
from unfold.model.model import Model
from unfold.model.ranking import Rank
from unfold.model.scoring import Score, is_feasible, score, score_at
from unfold.model.slips import source_of
from unfold.network.plan import Reached, Run
from unfold.tensors import map_tensors, with_rows

# Relative. Resources that have not quite settled still move a little in one more update.
_AGREEMENT, _UNSETTLED_AGREEMENT = 1e-5, 1e-3
_SAME_RESOURCES_AGREEMENT = 1e-9  # both values are float64, of the same layout and resources


def best_of(engine: Engine, run: Run) -> Reached:
    """Each channel's result. Those that are still `doubted` were solved again in PyTorch."""
    return best_and_others(engine, run, 0)[0]


def best_and_others(engine: Engine, run: Run, count: int) -> tuple[Reached, list[Positions]]:
    """`best_of`, and the layouts of each channel's next best `count` lanes, unchecked."""
    lanes = engine.run(run)
    reached = _best_lanes(engine.model, lanes, run)
    for layer in CLOSING_LAYERS:
        reached = layer(engine, run, reached)
    if not count:
        return reached, []
    rank = lanes.score.rank(engine.model)
    firsts = run.tries * torch.arange(len(engine.chunk), device=engine.chunk.device)
    places = rank.order(run.tries)[:, 1 : count + 1]
    return reached, [take(lanes.positions, firsts + each) for each in places.T]


def _confirmed(engine: Engine, run: Run, reached: Reached) -> Reached:
    """With PyTorch's scores and its verdict on the sets. A kernel that erred is doubted."""
    if engine.backend is TorchEngine:
        return reached
    feasible = is_feasible(engine.chunk, reached.positions)
    doubted = reached.doubted | (reached.feasible & ~feasible)
    if engine.is_generated:
        found, agrees = _scored_anew(engine, reached)
        doubted = doubted | ~agrees
    elif engine.chunk.is_pooled:  # a pool's score is never reported, only those of its channels
        found = reached.score
    else:
        found = _scored_at_kernels_resources(engine, reached)
    return replace(reached, score=found, feasible=feasible, doubted=doubted)


def _scored_anew(engine: Engine, reached: Reached) -> tuple[Score, Tensor]:
    """The score by the user's own code, and whether a program's agrees with it, [B]."""
    model, claimed, args = engine.model, reached.score, engine.chunk.at(reached.positions).args
    is_iterative = bool(claimed.resources) and not model.resources.is_closed_form
    resources = model.resources.update(args, claimed.resources if is_iterative else None)
    found = score_at(model, args, resources)
    floor = 1e-10 * (found.objective.abs() + found.metric.abs()).nan_to_num(0, 0, 0)

    def are_close(first: Tensor, second: Tensor, slack: Any) -> Tensor:
        slack = slack + (_UNSETTLED_AGREEMENT if is_iterative else _AGREEMENT) * second.abs()
        both_undefined = ~first.isfinite() & ~second.isfinite()
        return (((first - second).abs() <= slack) & second.isfinite()) | both_undefined

    agrees = are_close(claimed.objective, found.objective, floor)
    agrees &= are_close(claimed.metric, found.metric, floor)
    agrees &= are_close(claimed.violation, found.violation, CONSTRAINT_TOLERANCE / 10)
    improved = model.resources.improved(args, resources) if model.resources.improved else resources
    if any(improved[name] is not x for name, x in resources.items()):
        found = score_at(model, args, improved)
    return found, agrees


def _scored_at_kernels_resources(engine: Engine, reached: Reached) -> Score:
    """PyTorch's score for a hand-written kernel's layouts and resources.

    Finding the resources again would add up to a fifth to a solve. So PyTorch does that only where
    the kernel's objective is not what its resources achieve.
    """
    model, chunk, claimed = engine.model, engine.chunk, reached.score
    found = score_at(model, chunk.at(reached.positions).args, claimed.resources)
    agrees = claimed.objective.isclose(found.objective, _SAME_RESOURCES_AGREEMENT, 0)
    if agrees.all():
        return found
    rows = (~agrees).nonzero()[:, 0]
    return with_rows(found, rows, score(model, chunk.select(rows), take(reached.positions, rows)))


def _without_stand_ins(engine: Engine, run: Run, reached: Reached) -> Reached:
    """Channels on which the model's shortcuts mislead are solved again by its objective."""
    shortcuts = engine.model.shortcuts
    if shortcuts.is_beyond_stand_ins is None or torch.is_grad_enabled():
        return reached
    link = engine.chunk.at(reached.positions).args
    misled = shortcuts.is_beyond_stand_ins(link, engine.chunk)
    if misled is None or not misled.any():
        return reached
    in_pytorch = misled
    if shortcuts.suits_float32 is not None and engine.backend is not TorchEngine:
        in_pytorch = misled & ~shortcuts.suits_float32(link)
    for backend, mask in ((engine.backend, misled & ~in_pytorch), (TorchEngine, in_pytorch)):
        if mask.any():
            reached = _with_part(reached, mask, _by_objective(engine, backend, run, mask))
    return reached


def _by_objective(engine: Engine, backend: type[Engine], run: Run, mask: Tensor) -> Reached:
    """The channels of `mask`, without shortcuts. Where the kernels fail, PyTorch takes over."""
    (chunk, part), setup = _part_of(engine, run, mask), engine.setup.without_shortcuts()
    try:
        plain = engine.remade(backend, setup, chunk)
    except UnsupportedError:
        plain = engine.remade(TorchEngine, setup, chunk)
    found = _in_pytorch_where_doubted(plain, part, _confirmed(plain, part, _best(plain, part)))
    return replace(found, doubted=torch.zeros_like(found.doubted))  # it is no slip of the user's


def _in_pytorch_where_doubted(engine: Engine, run: Run, reached: Reached) -> Reached:
    """A program whose scores are off has also chosen badly. So has one that lost the gradient."""
    suspect = reached.doubted | reached.without_gradient if engine.is_generated else reached.doubted
    if not suspect.any():
        return reached
    chunk, part = _part_of(engine, run, suspect)
    plain = engine.remade(TorchEngine, engine.setup, chunk)
    again = _with_part(reached, suspect, _best(plain, part))
    regained = reached.without_gradient & ~again.without_gradient
    return replace(again, doubted=reached.doubted | regained)


CLOSING_LAYERS = (_confirmed, _without_stand_ins, _in_pytorch_where_doubted)


def _part_of(engine: Engine, run: Run, mask: Tensor) -> tuple[Chunk, Run]:
    """For the channels of `mask` alone."""
    rows = mask.nonzero()[:, 0]
    lanes = (run.tries * rows[:, None] + torch.arange(run.tries, device=rows.device)).flatten()
    return engine.chunk.select(rows), run._replace(
        start=run.start and take(run.start, lanes),
        draws=None if run.draws is None else run.draws[lanes],
        ceiling=None if run.ceiling is None else run.ceiling[rows],
    )


def _with_part(reached: Reached, mask: Tensor, part: Reached) -> Reached:
    return with_rows(reached, mask.nonzero()[:, 0], part)


def _best(engine: Engine, run: Run) -> Reached:
    return _best_lanes(engine.model, engine.run(run), run)


def _best_lanes(model: Model, reached: Reached, run: Run) -> Reached:
    if run.tries == 1:
        return reached
    eligible = reached.feasible
    if run.ceiling is not None:
        eligible = eligible & ~(reached.score.objective > run.ceiling.repeat_interleave(run.tries))
    worst = Rank(*reached.residual.new_tensor([torch.inf, -torch.inf]))
    rows = reached.score.rank(model).where(eligible, worst).winners(run.tries)
    return map_tensors(lambda x: x[rows], reached)


def warn_of_redone(model: Model, count: int) -> None:
    """That this many channels were solved again, if any were."""
    if count:
        warn(
            f"The compiled {model.name} disagreed with its PyTorch code ({source_of(model)}) "
            f"on {count} channels, which were solved again in PyTorch. Look for a singular matrix, "
            "for very small or large numbers, or for a change that a prepared solver could not "
            "see; backend=torch hides this warning."
        )
