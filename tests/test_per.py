"""Variables that are set for each layout, channel or subcarrier, against closed forms."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import unfold
from unfold import CSI, Band, Group, InputError, Knowledge, blocks
from unfold.evaluation.scoring import rescored
from unfold.systems import Ris, Rotatable, SixDMA

DATA = unfold.sample_channels(4, users=1, delay_spread_s=1e-7, seed=3)
BAND = Band(3, 20e6)
LINE = torch.tensor([[0.4 * k, 0] for k in range(5)]).double()
KINDS = ("layout", "channel", "subcarrier")


def channels_in_numpy(data, band):
    """[channels, subcarriers, the points of LINE]."""
    count = band.subcarriers
    offsets = (np.arange(count) - (count - 1) / 2) * (band.bandwidth_hz or 0) / count
    turns = np.exp(-2j * np.pi * offsets[:, None, None] * data.extras["delays"].numpy())
    each = (replace(data, gains=data.gains * torch.from_numpy(x)) for x in turns)
    return np.stack([blocks.channel_matrix(x, tx=LINE)[:, 0].numpy() for x in each], 1)


@dataclass
class Received(unfold.System):
    """The power |h w|^2 behind a line of antennas."""

    w: unfold.Ball | unfold.Phases

    def variables(self):
        return {"w": self.w}

    def objective(self, x, data):
        return -(blocks.channel_matrix(data, tx=LINE)[:, 0] * x["w"]).sum(1).abs().square()


class Nearest(unfold.System):
    """Each variable wants to be at the channel's value at one point, so its best is a mean."""

    def variables(self):
        return {per: unfold.Box(1, -9, 9, per=per) for per in KINDS}

    def objective(self, x, data):
        target = blocks.channel_matrix(data, tx=LINE)[:, 0, :1].real
        return sum((x[per] - target).square().sum(1) for per in KINDS)


def test_every_set_takes_it_and_an_unknown_value_names_the_variable():
    sets = {
        "layout": [
            unfold.Antennas(2, unfold.Panel(1, 1)),
            unfold.Points(1, 0, 1),
            unfold.Path(2, 0, 1, 1),
        ],
        "subcarrier": [
            *(unfold.Ball(2, 1), unfold.Phases(2), unfold.Box(2, 0, 1), unfold.Simplex(2)),
            *(unfold.Cone(2, 1), unfold.Choice(2, [0, 1]), unfold.Subset(2, 1), unfold.Order(2)),
        ],
    }
    for default, declarations in sets.items():
        for each in declarations:
            assert each.per == default
            with pytest.raises(InputError, match="Variable 'w': Unknown per 'group'"):
                unfold.solve(Received(replace(each, per="group")), DATA)
    with pytest.raises(InputError, match="Variable 'w': A reach"):
        unfold.solve(Received(replace(sets["layout"][0], reach=1, per="subcarrier")), DATA)


def test_the_shipped_hardware_is_not_set_for_each_subcarrier():
    assert (
        Rotatable().variables()["boresight"].per == SixDMA().variables()["normals"].per == "layout"
    )
    assert Ris().variables()["phases"].per == Ris(bits=1).variables()["phases"].per == "channel"


@pytest.mark.parametrize(
    ("solver", "backend"), [("unfolded", "compiled"), ("upa", "torch"), ("classical", "compiled")]
)
def test_each_kind_is_the_mean_over_what_shares_it(solver, backend):
    """The layout's is over the estimates of a group, and the others' over the truth."""
    estimate = replace(DATA, gains=DATA.gains.roll(1, 0))
    known = Knowledge(Group(2), CSI(estimate=estimate), BAND)
    found = unfold.solve(Nearest(), DATA, solver, backend=backend, knowledge=known).variables
    true, believed = (channels_in_numpy(x, BAND)[:, :, :1].real for x in (DATA, estimate))
    expected = {
        "layout": believed.reshape(2, 6, 1).mean(1, keepdims=True).repeat(2, 0).repeat(3, 1),
        "channel": true.mean(1, keepdims=True).repeat(3, 1),
        "subcarrier": true,
    }
    for per in KINDS:
        np.testing.assert_allclose(found[per], expected[per], atol=5e-3)


@pytest.mark.parametrize("solver", ["unfolded", "upa"])
def test_a_shared_beam_is_the_strongest_eigenvector_whatever_the_truth(solver):
    system = Received(unfold.Ball(5, 1, per="layout"))
    known = Knowledge(Group(2), CSI(estimate=DATA), BAND)
    first, second = (
        unfold.solve(system, truth, solver, knowledge=known)
        for truth in (DATA, replace(DATA, gains=DATA.gains.conj().resolve_conj()))
    )
    assert torch.equal(first.variables["w"], second.variables["w"])
    assert not torch.allclose(first.metric, second.metric)
    largest = np.linalg.norm(channels_in_numpy(DATA, BAND).reshape(2, 6, 5), 2, (1, 2))
    np.testing.assert_allclose(first.metric.view(2, 2).mean(1), largest**2 / 6, rtol=1e-4)


def test_a_channels_beam_serves_more_subcarriers_than_a_layout_is_chosen_on():
    band = Band(60, 200e6)
    system, known = Received(unfold.Ball(5, 1, per="channel")), Knowledge(band=band)
    largest = np.linalg.norm(channels_in_numpy(DATA[:2], band), 2, (1, 2))
    found = unfold.solve(system, DATA[:2], knowledge=known)
    np.testing.assert_allclose(found.metric, largest**2 / 60, rtol=1e-6)


def test_a_channels_power_meets_the_floor_of_its_weakest_subcarrier():
    """Its budget is thousands of times the need, and each subcarrier has a variable besides."""

    class LeastPower(unfold.System):
        def variables(self):
            return {"w": unfold.Ball(1, 300, per="channel"), "own": unfold.Box(1, 0, 1)}

        def objective(self, x, data):
            return (x["w"].abs().square() + (x["own"] - 0.5).square()).sum(1)

        def constraints(self, x, data):
            return 1 - (blocks.channel_matrix(data, tx=LINE)[:, 0, :1] * x["w"]).abs().square()

    found = unfold.solve(LeastPower(), DATA, "upa", knowledge=Knowledge(band=BAND))
    weakest = np.abs(channels_in_numpy(DATA, BAND)[:, :, 0]).min(1)
    np.testing.assert_allclose(found.objective, weakest**-2, rtol=1e-4)
    assert found.feasible.all()


def test_one_bit_phases_over_a_band_match_enumeration():
    system = Received(unfold.Phases(5, bits=1, per="channel"))
    found = unfold.solve(system, DATA, "upa", knowledge=Knowledge(band=BAND))
    signs = np.array(list(itertools.product([1, -1], repeat=5)))
    powers = np.abs(channels_in_numpy(DATA, BAND) @ signs.T) ** 2
    np.testing.assert_allclose(found.metric, powers.mean(1).max(1))
    assert found.variables["w"].shape == (4, 3, 5)
    assert (powers.max(2).mean(1) > 1.01 * found.metric.numpy()).any()


@pytest.mark.parametrize("per", ["channel", "subcarrier"])
def test_an_antenna_takes_the_best_port_of_each_true_channel_or_subcarrier(per):
    class Port(Nearest):
        def variables(self):
            antenna = unfold.Antennas(1, unfold.Ports(LINE), per=per)
            return {"bs": antenna, "idle": unfold.Choice(1, [0], per="layout")}

        def objective(self, x, data):
            return -blocks.channel_matrix(data, tx=x["bs"]).abs().square().sum((1, 2))

    known = Knowledge(Group(2), band=BAND)
    found = unfold.solve(Port(), DATA, "exhaustive", knowledge=known)
    powers = np.abs(channels_in_numpy(DATA, BAND)) ** 2
    best = powers.mean(1).argmax(1) if per == "channel" else powers.argmax(2)
    np.testing.assert_array_equal(found.ports["bs"][..., 0], best)


def test_values_must_repeat_over_the_subcarriers_that_share_them():
    system, known = Nearest(), Knowledge(band=BAND)
    found = unfold.solve(system, DATA, knowledge=known)
    held = {"channel": found.variables["channel"] + 1}
    again = unfold.solve(system, DATA, knowledge=known, start=found, hold=held)
    torch.testing.assert_close(again.variables["channel"], held["channel"])
    torch.testing.assert_close(again.objective, found.objective + 1, rtol=0, atol=0.01)
    uneven = {"channel": found.variables["subcarrier"]}
    with pytest.raises(InputError, match="'channel' differs between subcarriers"):
        unfold.solve(system, DATA, knowledge=known, hold=uneven)
    with pytest.warns(UserWarning, match="'channel' differs between subcarriers"):
        unfold.solve(system, DATA, knowledge=known, start=uneven)
    model, data, _, _ = system.posed(DATA)
    metric, feasible = rescored(model, data, BAND, found.variables, {}, None, True)
    assert torch.allclose(metric, found.metric) and feasible.all()
    assert not rescored(model, data, BAND, found.variables | uneven, {}, None, True)[1].any()


@pytest.mark.filterwarnings("error")
def test_many_levels_are_relaxed_where_scenarios_each_have_their_own():
    class Levels(unfold.System):
        def variables(self):
            return {
                "each": unfold.Choice(16, [0, 1]),
                "all": unfold.Choice(17, [0, 1], per="layout"),
            }

        def objective(self, x, data):
            return (torch.cat([x["each"], x["all"]], 1) * data["costs"]).sum(1)

    costs = torch.randn(2, 33, generator=torch.Generator().manual_seed(0)).double()
    found = unfold.solve(Levels(), {"costs": costs}, knowledge=Knowledge(Group(2))).variables
    assert torch.equal(found["each"] > 0, costs[:, :16] < 0)
    assert torch.equal(found["all"] > 0, (costs[:, 16:].sum(0) < 0).expand(2, -1))
