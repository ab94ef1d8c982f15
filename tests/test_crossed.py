"""Systems, solvers, knowledge, `hold`, `start` and figures in seeded combinations.

Every reported number is worked out again in NumPy, from the returned variables.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import oracles
import pytest
import torch

import unfold
from unfold import CSI, Antennas, Ball, Band, Group, Knowledge, Panel, Points, Simplex, blocks
from unfold.evaluation import evaluate
from unfold.systems import Rotatable

COUNT, NOISE_W = 4, 1e-12


@dataclass
class Watts(unfold.System):
    """A raw precoder in watts, a floor on the first user's signal, and a metric of its own."""

    floor_w: float = 4e-12

    def variables(self):
        return {"bs": Antennas(2, Panel(2, 2)), "W": Ball((2, 2), 1e-4**0.5)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 3, generator, users=2, gain_db=-70, delay_spread_s=1e-7)

    def received(self, x, data):
        return blocks.channel_matrix(data, tx=x["bs"]) @ x["W"]

    def objective(self, x, data):
        return -blocks.rate(blocks.sinr(self.received(x, data) / NOISE_W**0.5)).sum(1)

    def constraints(self, x, data):
        return self.floor_w - blocks.power_of(self.received(x, data)[:, 0, :1])

    def metric(self, x, data):
        return blocks.sinr(self.received(x, data) / NOISE_W**0.5).amin(1)


def rescore_watts(x, _, data, index, gains, stretch):
    assert np.linalg.norm(x["W"]) <= 1e-2 * (1 + 1e-9)
    assert oracles.is_feasible(x["bs"], 2, 2)
    received = oracles.users_matrix(data, index, gains, stretch * x["bs"]) @ x["W"]
    sinrs = oracles.sinrs(received / NOISE_W**0.5)
    return -np.log2(1 + sinrs).sum(), sinrs.min(), abs(received[0, 0]) ** 2 > 4e-12 * (1 - 1e-6)


class InSpace(unfold.System):
    """Two points in a cube serve two users in turn, who share the power."""

    higher_is_better = False

    def variables(self):
        start = [[-0.25, 0, 0], [0.25, 0, 0]]
        return {"at": Points(2, [-1] * 3, [1] * 3, start), "share": Simplex(2)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 3, generator, users=2, delay_spread_s=1e-7)

    def objective(self, x, data):
        gains = blocks.power_of(blocks.channel_matrix(data, tx=x["at"])).sum(2)
        return (1 / (1 + 10 * x["share"] * gains)).sum(1)


def rescore_in_space(x, _, data, index, gains, stretch):
    assert abs(x["at"]).max() <= 1
    assert x["share"].min() >= 0
    assert x["share"].sum() == pytest.approx(1)
    H = oracles.users_matrix(data, index, gains, stretch * x["at"])
    error = (1 / (1 + 10 * x["share"] * (abs(H) ** 2).sum(1))).sum()
    return error, error, True


def rescore_rotatable(x, resources, data, index, gains, stretch):
    assert oracles.is_feasible(x["bs"], 2.5, 2.5)
    assert x["boresight"][:, 1].min() >= np.cos(np.pi / 4) - 1e-9
    assert np.linalg.norm(resources["W"]) ** 2 == pytest.approx(10)
    H = oracles.users_matrix(data, index, gains, stretch * x["bs"], x["boresight"])
    rate = np.log2(1 + oracles.sinrs(H @ resources["W"])).sum()
    return -rate, rate, True


class Gliding(unfold.System):
    """Two antennas move through three slots, and send to one of two users in each."""

    def variables(self):
        bs = Antennas(2, Panel(2, 2), slots=3, step=0.3)
        return {"bs": bs, "schedule": unfold.Subset((3, 2), 1)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 3, generator, users=2, delay_spread_s=1e-7)

    def objective(self, x, data):
        H = torch.stack([blocks.channel_matrix(data, tx=each) for each in x["bs"].unbind(1)], 1)
        return -(blocks.rate(blocks.power_of(H).sum(3)) * x["schedule"]).sum((1, 2))

    def constraints(self, x, data):
        return 1 - x["schedule"].sum(1)


def rescore_gliding(x, _, data, index, gains, stretch):
    assert all(oracles.is_feasible(each, 2, 2) for each in x["bs"])
    assert np.linalg.norm(np.diff(x["bs"], axis=0), axis=2).max() <= 0.3 + 1e-9
    assert (np.sort(x["schedule"]) == [0, 1]).all()
    H = np.array([oracles.users_matrix(data, index, gains, stretch * each) for each in x["bs"]])
    rate = (np.log2(1 + (abs(H) ** 2).sum(2)) * x["schedule"]).sum()
    return -rate, rate, x["schedule"].any(0).all()


SYSTEMS = {  # each with its scorer, an array or points, and another variable
    "watts": (Watts(), rescore_watts, "bs", "W"),
    "space": (InSpace(), rescore_in_space, "at", "share"),
    "rotatable": (Rotatable(antennas=2, users=2, paths=3), rescore_rotatable, "bs", "boresight"),
    "gliding": (Gliding(), rescore_gliding, "bs", "schedule"),
}
SOLVERS = {
    "unfolded": lambda system: unfold.load_solver(system),
    "torch": lambda system: unfold.load_solver(system, "shallow", backend="torch"),
    "search": lambda system: unfold.UnfoldedSearch(unfold.load_solver(system), 0.1),
    "classical": lambda _: unfold.Classical(max_iterations=2),
    "adam": lambda _: unfold.Adam(2, 10),
    "pso": lambda _: unfold.PSO(particles=4, iterations=3),
    "upa": lambda _: unfold.PlanarArray(),
    "fpa": lambda _: unfold.FixedArray(),
}


def stronger_paths(data):
    """An estimate with two of each user's three paths, in another order."""
    kept = torch.tensor([4, 0, 3, 1])
    names = "rx_directions", "tx_directions", "gains", "path_user"
    cut = {name: getattr(data, name)[:, kept] for name in names}
    return replace(data, **cut, extras={"delays": data.extras["delays"][:, kept]}, depths={})


KNOWLEDGE = {
    "exact": lambda _: Knowledge(),
    "worst": lambda _: Knowledge(Group(2, "worst")),
    "statistical": lambda _: Knowledge(csi=CSI("statistical", samples=2)),
    "estimate": lambda data: Knowledge(csi=CSI(estimate=stronger_paths(data))),
    "squint": lambda _: Knowledge(band=Band(2, 4e9, 28e9)),
    "all": lambda _: Knowledge(Group(2), CSI(angle_error_deg=5), Band(2, 2e7)),
}
GIVEN = ["nothing", "start", "placed", "free", "start+free"]


def combinations():
    """Few of them, in which each option meets each option of every other kind."""
    every = list(itertools.product(SYSTEMS, SOLVERS, KNOWLEDGE, GIVEN))
    every = [every[k] for k in np.random.default_rng(0).permutation(len(every))]
    pairs = {case: set(itertools.combinations(case, 2)) for case in every}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(every, key=lambda case: len(pairs[case] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen


def rescored(rescore, variables, resources, data, band, placed):
    """The objective, the metric and the verdict of each channel."""
    rows = []
    for index in range(len(data)):
        scores = []
        for s, subcarrier in enumerate(oracles.on_subcarriers(data, index, band)):
            at = (index, s) if band.subcarriers > 1 else index
            x = {k: v[index if k == placed else at] for k, v in variables.items()}
            own = {k: v[at] for k, v in resources.items()}
            scores.append(rescore(x, own, data, index, *subcarrier))
        objective, metric, is_met = np.transpose(scores)
        rows.append((objective.mean(), metric.mean(), is_met.all()))
    return np.transpose(rows)


@cache
def solved_before(name, known):
    system = SYSTEMS[name][0]
    data = system.sample(COUNT, torch.Generator().manual_seed(7))
    return data, unfold.solve(system, data, knowledge=KNOWLEDGE[known](data))


@pytest.mark.parametrize(("name", "solver", "known", "given"), combinations())
@pytest.mark.filterwarnings("ignore:.*(change nothing|radiate)")
def test_what_is_reported_is_what_the_variables_achieve(name, solver, known, given, tmp_path):
    system, rescore, placed, free = SYSTEMS[name]
    data, earlier = solved_before(name, known)
    knowledge, solver = KNOWLEDGE[known](data), SOLVERS[solver](system)
    held = [x for kind, x in (("placed", placed), ("free", free)) if kind in given]
    options = {
        "start": earlier if "start" in given else None,
        "hold": {x: earlier.variables[x] for x in held},
        "figures": given == "nothing",
    }
    (row,) = evaluate(system, data, {"it": solver}, tmp_path, knowledge=knowledge, **options)
    saved = dict(np.load(tmp_path / "solutions/it.npz"))
    variables = {x: saved[x] for x in earlier.variables}
    resources = {x: saved[x] for x in earlier.resources}

    objective, metric, is_met = rescored(
        rescore, variables, resources, data, knowledge.band, placed
    )
    np.testing.assert_allclose(saved["objective"], objective, rtol=1e-9)
    np.testing.assert_allclose(saved["metric"], metric, rtol=1e-9, atol=1e-12)
    assert saved["feasible"].tolist() == is_met.tolist()
    assert ((saved["status"] == 3) == (is_met == 0)).all()
    assert (row["metric_mean"], row["feasible_share"]) == pytest.approx(
        (metric.mean(), is_met.mean())
    )
    assert all(np.array_equal(variables[x], earlier.variables[x]) for x in held)
    assert (tmp_path / "layouts.png").is_file() == options["figures"]
    if knowledge.group.size:
        assert np.array_equal(variables[placed][::2], variables[placed][1::2])
    if options["start"] and solver.takes_start and knowledge.csi.is_perfect:
        size = knowledge.group.size or 1
        before, after = (
            np.reshape(x, (-1, size)).max(1) for x in (earlier.objective.numpy(), objective)
        )
        was_feasible = earlier.feasible.view(-1, size).all(1).numpy()
        assert (after <= before + 1e-9)[was_feasible].all()
