"""`random`: the distribution of its layouts against rejection sampling, and its other variables."""

import itertools
from dataclasses import dataclass

import numpy as np
import oracles
import pytest
import torch
from scipy import stats

import unfold
from unfold import Antennas, Ball, Disc, Group, Knowledge, Panel, RandomArray, blocks
from unfold.errors import NotApplicableError
from unfold.geometry.region import smallest_gap

ELL = unfold.Polygon([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]], 0.7)


@dataclass
class Anything(unfold.System):
    declared: object

    def variables(self):
        return {"p": self.declared}

    def objective(self, x, data):
        return x["p"].flatten(1).sum(1) * data["number"]


def drawn(system, count=400, **arguments):
    found = unfold.solve(system, {"number": 1.0 + torch.arange(count)}, "random", **arguments)
    assert found.feasible.all()
    assert (found.status == 0).all()
    return found.variables["p"]


@pytest.mark.parametrize(
    ("count", "region", "reach"),
    [
        (4, Panel(1, 1), None),
        (4, Panel(2, 0), None),
        (3, Disc(1.2), None),
        (3, ELL, None),
        (2, Panel(0.8, 0.8), 0.6),
    ],
    ids=["crowded", "line", "disc", "polygon", "reach"],
)
def test_layouts_are_uniform_over_the_feasible_ones(count, region, reach):
    declared = Antennas(count, region, reach=reach)
    low, high = torch.tensor(region.outline[:2], dtype=torch.float64)
    shares = torch.rand(100_000, count, 2, generator=torch.Generator().manual_seed(0))
    tried = low + shares * (high - low)
    kept = tried[region.is_feasible(tried)]
    if reach:
        kept = kept[((kept - declared.usual_start()).norm(dim=2) <= reach).all(1)]
    ours = drawn(Anything(declared))
    for figure in (smallest_gap, lambda x: x[:, 0, 0], lambda x: x[:, -1].norm(dim=1)):
        assert stats.ks_2samp(figure(ours), figure(kept)).pvalue > 1e-3


def test_each_spaced_choice_of_ports_is_equally_likely():
    ports = [[0.25 * k, 0] for k in range(5)]
    ours = (4 * drawn(Anything(Antennas(2, unfold.Ports(ports))))[:, :, 0]).tolist()
    pairs = [[a, b] for a, b in itertools.permutations(range(5), 2) if abs(a - b) > 1]
    counts = [ours.count(pair) for pair in pairs]
    assert sum(counts) == len(ours)
    assert stats.chisquare(counts).pvalue > 1e-3


class Apart(Anything):
    def constraints(self, x, data):
        return 1e-9 * (6 - (x["p"][:, 0] - x["p"][:, 1]).abs())


def test_points_that_break_a_constraint_are_drawn_again():
    gaps = drawn(Apart(unfold.Points(2, [0], [10]))).diff(dim=1).abs().flatten()
    assert stats.kstest(gaps, stats.triang(0, 6, 4).cdf).pvalue > 1e-3


def test_slots_and_groups_keep_one_layout():
    layouts = drawn(Anything(Antennas(2, Panel(2, 2), slots=3, step=0.1)), 4)
    assert torch.equal(layouts[:, 0], layouts[:, 2])
    shared = drawn(Anything(Antennas(2, Panel(2, 2))), 4, knowledge=Knowledge(Group(2)))
    assert torch.equal(shared[0], shared[1])
    assert not torch.equal(shared[1], shared[2])


def test_a_layout_belongs_to_its_channel_and_seed(channels):
    problem = unfold.Capacity()
    every, some = (unfold.solve(problem, x, "random", seed=3) for x in (channels, channels[5:7]))
    assert torch.equal(every.tx_positions[5:7], some.tx_positions)
    assert not torch.equal(some.rx_positions, some.tx_positions)
    other = unfold.solve(problem, channels[5:7], "random", seed=4, hold=["rx"])
    assert not torch.equal(other.tx_positions, some.tx_positions)
    assert torch.equal(other.rx_positions[0], problem.start_layouts()["rx"])
    assert oracles.all_feasible(problem, every)
    assert every.metric.numpy() == pytest.approx(
        oracles.metrics(problem, channels, every.positions)
    )


class Floored(unfold.System):
    higher_is_better = False

    def __init__(self, floor):
        self.floor = floor

    def variables(self):
        return {"bs": Antennas(2, Panel(2, 2)), "w": Ball((2, 1), 1.0)}

    def objective(self, x, data):
        return blocks.power_of(x["w"]).sum((1, 2))

    def constraints(self, x, data):
        H = blocks.channel_matrix(data, tx=x["bs"])
        return self.floor - blocks.power_of(H @ x["w"])[:, 0]


def test_the_beam_is_optimal_and_an_outage_is_not_drawn_away():
    data = blocks.draw_channels(8, 5, torch.Generator().manual_seed(2), users=1)
    found = RandomArray().solve(Floored(1.5), data)
    gains = blocks.channel_matrix(data, tx=found.variables["bs"]).abs().square().sum((1, 2))
    assert torch.equal(found.feasible, gains > 1.5)
    assert 0 < found.feasible.sum() < 8
    assert np.allclose(found.metric[found.feasible], 1.5 / gains[found.feasible], rtol=1e-4)
    with pytest.raises(NotApplicableError, match="moves none"):
        RandomArray().solve(Floored(1.5), data, hold=["bs"])
