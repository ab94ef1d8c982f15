"""Non-local moves: random kicks, then each antenna's jump to the best of many points."""

import torch
from torch import Tensor

from unfold.channels.propagation import Link, Positions, Propagation, oriented, response, take
from unfold.channels.randomness import ChannelRandom
from unfold.coefficients import JUMP_CLEARANCE
from unfold.geometry.lattice import shifted_lattice
from unfold.geometry.projection import project_from
from unfold.problems.base import Problem, Resources
from unfold.problems.gram import rank_one_gains
from unfold.solvers.base import in_pieces


def explore(
    problem: Problem,
    propagation: Propagation,
    parents: Positions,
    strength: Tensor,
    random: ChannelRandom,
    compiled: bool,
) -> Positions:
    """Feasible layouts, each [B x starts, n, 2], near the feasible `parents` of that shape.

    Each antenna is put at a random point with probability `strength` [B, starts]; then all jump.
    """
    kicked, shifts = {}, {}
    for side, layouts in parents.items():
        draws = random.uniform(strength.shape[1], layouts.shape[1] + 1, 3).flatten(0, 1)
        anywhere = (2 * draws[:, 1:, :2] - 1) * problem.panel.corner(draws)
        kicked[side] = anywhere.where(draws[:, 1:, 2:] < strength.reshape(-1, 1, 1), layouts)
        shifts[side] = draws[:, 0, :2]
    if not compiled:
        return jump(problem, propagation, kicked, shifts, parents)
    from unfold.kernels.launch import run_jumps  # Numba is slow to import

    return run_jumps(problem, propagation, kicked, shifts, parents)


def jump(
    problem: Problem,
    propagation: Propagation,
    positions: Positions,
    shifts: dict[str, Tensor],
    feasible: Positions,
) -> Positions:
    """Move each antenna in turn to the best uncrowded point of a lattice, or leave it; project.

    `shifts` [B, 2] place each side's lattice. The projection falls back on `feasible`.
    """
    panel, positions = problem.panel, {side: x.clone() for side, x in positions.items()}
    every, resources = torch.arange(len(propagation), device=propagation.core.device), None
    for side, layouts in positions.items():
        placement = propagation.at(positions)
        link = placement.link
        points = torch.cat([layouts[:, :1], shifted_lattice(panel, shifts[side])], 1)
        rows = response(propagation.wavevectors[side], points) @ placement.mixing(side)
        H, model = oriented(link.H, side), problem.jump_model()
        for antenna in range(layouts.shape[1]):
            points[:, 0], rows[:, 0] = layouts[:, antenna], H[:, antenna]
            distances = torch.cdist(points, layouts, compute_mode="donot_use_mm_for_euclid_dist")
            distances[:, :, antenna] = torch.inf
            free = distances.amin(2) >= JUMP_CLEARANCE * panel.min_distance
            if model is None:
                resources = problem.update_resources(link, resources)
                gains = _tried_gains(problem, link, resources, side, antenna, points, rows, free)
            else:
                H[:, antenna] = 0
                gains = rank_one_gains(H, rows, *model)
            best = gains.where(free & ~gains.isnan(), -torch.inf).argmax(1)
            layouts[:, antenna], H[:, antenna] = points[every, best], rows[every, best]
    return {side: project_from(feasible[side], x, panel) for side, x in positions.items()}


def _tried_gains(
    problem: Problem,
    link: Link,
    resources: Resources,
    side: str,
    antenna: int,
    points: Tensor,
    rows: Tensor,
    free: Tensor,
) -> Tensor:
    """Minus the objective [B, G] at each free point, after one update of X."""

    def objective(pairs: Tensor) -> Tensor:
        channel, point = pairs.T
        trial = link.select(channel)
        oriented(trial.H, side)[:, antenna] = rows[channel, point]
        trial.positions[side][:, antenna] = points[channel, point]
        return problem.objective(trial, problem.update_resources(trial, take(resources, channel)))

    gains = torch.zeros_like(points[..., 0])
    if free.any():
        gains[free] = -in_pieces(objective, free.nonzero(), link.H[0].numel()).to(gains)
    return gains
