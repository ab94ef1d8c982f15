"""The short steps with which the finishing layer begins."""

from dataclasses import dataclass
from unittest.mock import patch

import pytest
import torch
from test_system import Downlink, Guaranteed

import unfold
from unfold import Antennas, Panel, blocks
from unfold.solvers import finishing, unfolded
from unfold.solvers.polishing import Polisher
from unfold.systems import CellFree

SYSTEM = CellFree(access_points=3, antennas=3, users=6, paths=3, snr_db=15.0)
DATA = SYSTEM.sample(8, torch.Generator().manual_seed(3))


def brief(system, **options):
    """With so few stages that most channels stop short of their optimum."""
    solver = unfold.load_solver(system, **options)
    solver.placements = 1
    return solver


def with_newtons_channels(solver, *arguments, **options):
    with patch.object(finishing, "converge", wraps=finishing.converge) as spy:
        solution = solver.solve(*arguments, **options)
    return solution, sum(len(call.args[1]) for call in spy.call_args_list)


def test_short_steps_spare_newtons_method_and_reach_what_it_reaches():
    polished, few = with_newtons_channels(brief(SYSTEM), SYSTEM, DATA)
    with patch.object(unfolded, "polisher_for", lambda *_: None):
        by_newton, many = with_newtons_channels(brief(SYSTEM), SYSTEM, DATA)
    assert few <= 1 < 4 <= many
    assert (polished.status == 0).all()
    assert (1 - polished.metric / by_newton.metric).median() < 1e-3
    assert (polished.metric >= brief(SYSTEM, finish=False).solve(SYSTEM, DATA).metric).all()
    assert torch.allclose(polished.objective, SYSTEM.objective(polished.variables, DATA))


def test_a_channel_is_polished_alike_in_any_batch():
    some = {name: link[[6, 1, 4]] for name, link in DATA.items()}
    part, whole = (brief(SYSTEM).solve(SYSTEM, x).metric for x in (some, DATA))
    assert torch.allclose(part, whole[[6, 1, 4]], rtol=1e-6)


@dataclass
class Tethered(Downlink):
    def variables(self):
        return {"bs": Antennas(3, Panel(2, 2), reach=0.3), "X": blocks.following_beams(2)}


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_each_polished_channel_keeps_to_its_own_reach(backend):
    system, generator = Tethered(), torch.Generator().manual_seed(0)
    data = system.sample(6, generator)
    start = unfold.solve(Downlink(), system.sample(6, generator)).positions
    solver = brief(system, backend=backend)
    solver.steps = 1
    with patch.object(Polisher, "polished", autospec=True, side_effect=Polisher.polished) as spy:
        solution = solver.solve(system, data, start=start)
    assert spy.called
    assert solution.feasible.all()
    assert (solution.positions["bs"] - start["bs"]).norm(dim=2).max() <= 0.3 + 1e-9


def test_a_constraint_goes_straight_to_newtons_method():
    system = Guaranteed(least=6.0)
    with patch.object(Polisher, "polished") as spy:
        solution = brief(system).solve(system, system.sample(4, torch.Generator().manual_seed(1)))
    assert not spy.called
    assert solution.feasible.any()


def test_polishing_begins_at_the_very_point_that_was_reached():
    model, source, start, _ = SYSTEM.posed(DATA, unfold.solve(SYSTEM, DATA))
    view = unfold.load_solver(SYSTEM).view(model, model.prepare(source))
    torch.testing.assert_close(view.outward(view.inward(start)), start, rtol=0, atol=1e-9)
