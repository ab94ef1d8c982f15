"""`alternating`, against brute force, closed forms and the conditions at which it may stop."""

import importlib
import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import oracles
import pytest
import torch

import unfold
from unfold import Alternating, Antennas, Ball, Box, Disc, Group, Knowledge, Panel, Status, blocks
from unfold.errors import NotApplicableError
from unfold.model.ranking import Rank
from unfold.solvers.baselines import grids
from unfold.systems import Drone, Pinching

PORTS = [[x / 3, z / 3] for x in range(-2, 3) for z in range(-1, 2)]
ELL = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
LINKS = unfold.sample_channels(3, seed=4)


def solve(task, data, solver=None, **arguments):
    return (solver or Alternating(backend="torch")).solve(task, data, **arguments)


@dataclass
class Nearest(unfold.System):
    """Each antenna or point has a target."""

    declared: object

    def variables(self):
        return {"p": self.declared}

    def objective(self, x, data):
        return (x["p"] - data["targets"]).square().sum((1, 2))


def targets(*points):
    return {"targets": torch.tensor([points], dtype=torch.float64)}


@pytest.mark.parametrize(
    ("declared", "target", "nearest"),
    [
        (Antennas(1, Panel(2, 1)), [0.437, 3], [0.437, 0.5]),
        (Antennas(1, Panel(0, 2)), [1, -0.613], [0, -0.613]),
        (Antennas(1, Disc(2)), [3, 4], [0.6, 0.8]),
        (Antennas(1, unfold.Polygon(ELL)), [0.2, 0.733], [0, 0.733]),
        (Antennas(1, unfold.Ports(PORTS)), [0.4, -0.2], [1 / 3, -1 / 3]),
        (Antennas(1, Panel(900, 900), [[1.0, 1.0]], reach=0.5), [4, 1], [1.5, 1]),
        (unfold.Points(1, [0, 0, 5], [800, 40, 5]), [123.4, 50, 0], [123.4, 40, 5]),
    ],
    ids=["panel", "line", "disc", "polygon", "ports", "reach", "points"],
)
def test_one_antenna_finds_the_nearest_place(declared, target, nearest):
    found = solve(Nearest(declared), targets(target))
    assert found.feasible.all()
    close = 0.2 if isinstance(declared, unfold.Points) else 2e-3
    assert found.variables["p"][0, 0].tolist() == pytest.approx(nearest, abs=close)


def test_a_turn_is_the_search_of_the_whole_grid(monkeypatch):
    monkeypatch.setattr(grids, "_PLACES_AT_ONCE", 40)  # so that the grid comes in pieces
    problem = unfold.Capacity(num_rx=2, num_tx=2, side=1.5)
    solver = Alternating(pitch=0.25, refinements=0, max_iterations=1)
    found, axis = solve(problem, LINKS, solver), np.linspace(-0.75, 0.75, 7)
    for index in range(len(LINKS)):
        now = {k: x.repeat(len(LINKS), 1, 1) for k, x in problem.start_layouts().items()}

        def capacity(now=now, index=index):
            H = oracles.channel_matrix(problem, LINKS, now, index)
            return oracles.capacity(H, problem.power)

        for side, antenna in itertools.product(("rx", "tx"), (0, 1)):
            layout = now[side][index].numpy()
            values = {tuple(layout[antenna]): capacity()}
            for place in itertools.product(axis, axis):
                if math.dist(place, layout[1 - antenna]) >= 0.5 - 1e-9:
                    layout[antenna] = place
                    values[place] = capacity()
            layout[antenna] = max(values, key=values.get)
        assert found.metric[index] == pytest.approx(capacity(), abs=1e-8)
    assert (found.status == Status.ITERATION_LIMIT).all()
    assert (found.iterations == 1).all()


def test_the_history_rises_and_a_channel_stands_alone():
    problem = unfold.SumRate(num_rx=2, num_tx=3, side=1.5)
    found = unfold.solve(problem, LINKS, "alternating", history=True)
    course = found.history.metric
    assert course.shape[1] == found.iterations.max() + 1
    assert (course.diff() >= -1e-4).all()
    assert course[:, -1].numpy() == pytest.approx(found.metric.numpy(), rel=1e-3)
    assert (found.status == Status.DONE).all()
    assert oracles.all_feasible(problem, found)
    alone = unfold.solve(problem, LINKS[1:2], "alternating")
    assert torch.allclose(alone.tx_positions, found.tx_positions[1:2], atol=1e-9)


def test_it_keeps_a_held_side_and_improves_a_start():
    problem = unfold.Capacity(num_rx=2, num_tx=2, side=1.5)
    first = unfold.solve(problem, LINKS, "random")
    found = unfold.solve(problem, LINKS, "alternating", start=first, hold=["rx"])
    assert torch.equal(found.rx_positions, first.rx_positions)
    assert (found.metric > first.metric).all()


@dataclass
class LeastPower(unfold.System):
    """One user needs 1 nW. The objective does not depend on the antennas, and the floor binds."""

    higher_is_better = False

    def variables(self):
        return {"bs": Antennas(2, unfold.Ports(PORTS, 0.3)), "w": Ball((2, 1), 3.0)}

    def received(self, x, data):
        return 1e-4 * (blocks.channel_matrix(data, tx=x["bs"]) @ x["w"])[:, 0]

    def objective(self, x, data):
        return blocks.power_of(x["w"]).sum((1, 2))

    def constraints(self, x, data):
        return 1e-9 - blocks.power_of(self.received(x, data))


class ExactAmplitude(LeastPower):
    constraints = unfold.System.constraints

    def equalities(self, x, data):
        return torch.view_as_real(self.received(x, data)[:, 0] - 1e-9**0.5)


ONE_USER = blocks.draw_channels(3, 5, torch.Generator().manual_seed(2), users=1)


def least_power():
    """With a matched beam on the two strongest ports."""
    ports = torch.tensor(PORTS, dtype=torch.float64).expand(3, -1, -1)
    gains = 1e-8 * blocks.channel_matrix(ONE_USER, tx=ports)[:, 0].abs().square()
    return (1e-9 / gains.topk(2).values.sum(1)).numpy()


@pytest.mark.parametrize("system", [LeastPower(), ExactAmplitude()], ids=["floor", "equality"])
def test_a_binding_constraint_in_watts_does_not_freeze_the_antennas(system):
    found = unfold.solve(system, ONE_USER, "alternating")
    assert found.feasible.all()
    assert found.metric.numpy() == pytest.approx(least_power(), rel=1e-4)


def test_the_strict_search_gains_by_the_slack_alone():
    found = solve(LeastPower(), ONE_USER, Alternating(strict=True), history=True)
    course = found.history.metric
    assert found.feasible.all()
    assert (course.diff() <= 0).all()
    assert (course[:, -1] < 0.99 * course[:, 0]).any()
    assert (found.metric.numpy() >= least_power() * (1 - 1e-5)).all()


class Fenced(Nearest):
    def constraints(self, x, data):
        return 1e-9 * (x["p"][:, :, 0] + 0.25)


def test_it_mends_a_constraint_and_no_move_breaks_it_again():
    found = solve(Fenced(Antennas(1, Panel(2, 2))), targets([0.9, 0.3]))
    assert found.feasible.all()
    assert found.variables["p"][0, 0].tolist() == pytest.approx([-0.25, 0.3], abs=2e-3)


class Switched(unfold.System):
    """The switch that is best at the start is not the best once the antenna has moved."""

    def variables(self):
        return {
            "p": Antennas(1, Panel(2, 0)),
            "switch": unfold.Choice(1, [0, 1]),
            "level": Box(1, -2, 2),
        }

    def objective(self, x, data):
        p, switch, level = x["p"][:, 0, 0], x["switch"][:, 0], x["level"][:, 0]
        return (p - data["goal"]).square() + switch * (0.3 - p) / 10 + (level - 0.7).square()


def test_decisions_are_made_again():
    found = unfold.solve(Switched(), {"goal": torch.tensor([0.8, -0.8])}, "alternating")
    assert found.variables["switch"][:, 0].tolist() == [1, 0]
    assert found.variables["p"][:, 0, 0].tolist() == pytest.approx([0.85, -0.8], abs=2e-3)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_group_shares_the_place_that_is_best_in_the_mean(backend):
    data = {"targets": torch.tensor([[[0.1, 0.9]], [[0.5, -0.3]], [[-1, 0]], [[0, 0.5]]])}
    system, solver = Nearest(Antennas(1, Panel(2, 2))), Alternating(backend=backend)
    found = solve(system, data, solver, knowledge=Knowledge(Group(2)))
    means = data["targets"].view(2, 2, 2).mean(1).repeat_interleave(2, 0)
    assert found.variables["p"][:, 0].numpy() == pytest.approx(means.numpy(), abs=2e-3)


def test_pinches_gather_above_one_user_in_phase():
    system = Pinching(waveguides=1, antennas=3, users=1, length_m=6.0, loss_db_per_m=0.0)
    data = system.sample(2, torch.Generator().manual_seed(0))
    found = unfold.solve(system, data, "alternating", hold=["X"])
    distance = (data["users"][:, 0, 1].square() + system.height_m**2).sqrt() / system.wavelength_m
    bound = torch.log2(1 + 3 * system.power / (4 * math.pi * distance) ** 2)
    assert (found.metric <= bound).all()
    assert (found.metric > bound - 0.02).all()


def test_it_drops_no_user_and_matches_the_strong_grid_in_numpy(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    references, system = importlib.import_module("waveguides"), Pinching()
    data = system.sample(2, torch.Generator().manual_seed(1))
    found = unfold.solve(system, data, "alternating")
    expected = references.rates_of(references.strong_grid, system, data)
    assert found.metric.numpy() == pytest.approx(expected, rel=0.02)


def test_rounding_is_no_gain_even_if_nothing_else_was_gained():
    def rank(*qualities):
        return Rank(torch.zeros(2).double(), torch.tensor(qualities, dtype=torch.float64))

    first = rank(-0.088, -0.088)
    gains = Alternating()._gains(first, first, rank(-0.088 + 1e-13, -0.088 + 1e-6))
    assert gains.tolist() == [False, True]


def test_what_it_cannot_do_is_refused():
    drone = Drone()
    with pytest.raises(NotApplicableError, match="slots of 'path'"):
        solve(drone, drone.sample(1, torch.Generator().manual_seed(0)))
    with pytest.raises(NotApplicableError, match="moves none"):
        solve(LeastPower(), ONE_USER, hold=["bs"])
    with pytest.raises(NotApplicableError, match="1,002,001 points"):
        solve(Nearest(Antennas(1, Panel(100, 100))), targets([0, 0]))
    with pytest.raises(NotApplicableError, match="strict is for a System"):
        solve(unfold.Capacity(), LINKS, Alternating(strict=True))
    for key, value in {"pitch": 0, "refinements": -1, "strict": "yes", "tolerance": -1}.items():
        with pytest.raises(unfold.InputError, match=key):
            replace(Alternating(), **{key: value})
