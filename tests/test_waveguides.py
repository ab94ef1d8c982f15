"""The search along very long regions, against the references of benchmarks/waveguides.py."""

import importlib
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
import torch

import unfold
from unfold import Antennas, Ball, Group, Knowledge, Panel, blocks
from unfold.systems import Pinching

TESTS = Path(__file__).parent


@pytest.fixture
def references(monkeypatch):
    monkeypatch.syspath_prepend(TESTS.parent / "benchmarks")
    return importlib.import_module("waveguides")


@dataclass
class Corridor(unfold.System):
    """A user's own waveguides, in wavelengths, with a raw precoder and a floor on each rate."""

    length: float = 1500.0
    reach: float | None = None
    floor: float = 4.0

    def variables(self):
        line = Antennas(3, Panel(self.length, 0), reach=self.reach)
        return {"left": line, "right": line, "precoder": Ball((2, 2), 3e4)}

    def sample(self, count, generator):
        shares = blocks.draw_uniform(generator, -1, 1, count, 2, 3)
        return {"people": shares * shares.new_tensor([700, 300, 0])}

    def rates(self, x, data):
        columns = []
        for name, across in (("left", -200.0), ("right", 200.0)):
            points = torch.nn.functional.pad(x[name], (0, 1)) + x[name].new_tensor([0, across, 250])
            fed = blocks.waveguide(points[:, :, 0])
            columns.append((blocks.line_of_sight(data["people"], points) * fed[:, None]).sum(2))
        return blocks.rate(blocks.sinr(torch.stack(columns, 2) @ x["precoder"]))

    def objective(self, x, data):
        return -self.rates(x, data)[:, 0]

    def constraints(self, x, data):
        return self.floor - self.rates(x, data)


def drawn(system, count):
    return system.sample(count, torch.Generator().manual_seed(31))


def search(system, effort=1.0, scans=None, **options):
    network = unfold.load_solver(system, **options)
    if scans is not None:
        network.architecture = replace(network.architecture, scans=scans)
    return unfold.UnfoldedSearch(network, effort)


@pytest.mark.parametrize("loss", [0.0, 0.08])
def test_one_user_gets_the_rate_of_the_closed_form_rule(references, loss):
    system = Pinching(waveguides=1, antennas=16, users=1, loss_db_per_m=loss)
    data = drawn(system, 4)
    rule = references.rates_of(references.closed_form, system, data)
    assert search(system).solve(system, data).metric.numpy() == pytest.approx(rule, abs=5e-4)


def test_two_users_get_the_rate_of_a_grid_search(references):
    system = Pinching(length_m=8.0)
    data = drawn(system, 4)
    grid = references.rates_of(references.strong_grid, system, data)
    assert search(system).solve(system, data).metric.mean() > grid.mean() - 0.003


@pytest.mark.parametrize("knowledge", [None, Knowledge(Group(2))], ids=["alone", "groups"])
def test_scans_serve_a_system_of_your_own(knowledge):
    system = Corridor()
    data = drawn(system, 4)
    plain, scanned = (
        search(system, scans=x).solve(system, data, knowledge=knowledge) for x in (False, None)
    )
    assert scanned.feasible.all()
    assert scanned.metric.mean() > plain.metric.mean()


def test_a_scanned_channel_does_not_depend_on_its_batch():
    system = Corridor(reach=200.0)
    data, solver = drawn(system, 3), search(system, 0.25, finish=False)
    among = solver.solve(system, data)
    alone = solver.solve(system, {"people": data["people"][2:]})
    assert among.feasible.all()
    assert torch.equal(among.variables["left"][2:], alone.variables["left"])
    assert (among.metric >= solver.unfolded.solve(system, data).metric).all()


def test_pytorch_scans_too(references):
    system = Pinching(waveguides=1, antennas=3, users=1)
    data, solver = drawn(system, 2), search(system, 0.25, backend="torch", finish=False)
    solver.unfolded.placements, solver.unfolded.steps = 1, 2
    rule = references.rates_of(references.closed_form, system, data)
    assert solver.solve(system, data).metric.numpy() == pytest.approx(rule, abs=0.01)


def test_short_regions_and_earlier_models_are_not_scanned(monkeypatch):
    monkeypatch.delattr("unfold.solvers.search.ScanningEngine")
    for system in (Corridor(length=100.0), Corridor(reach=50.0)):
        search(system, 0.1, finish=False).solve(system, drawn(system, 1))
    system = Corridor()
    earlier = unfold.Unfolded(**system.network_shape, finish=False)
    unfold.UnfoldedSearch(earlier, 0.1).solve(system, drawn(system, 1))
