"""The shipped systems with decisions and slots, and the commands on such systems."""

import csv
import itertools
import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import oracles
import pytest
import scipy.io
import torch

import unfold
from unfold import Antennas, Band, Choice, Group, Knowledge, Panel, Ports, blocks
from unfold.evaluation import evaluate
from unfold.evaluation.placements import Solved, layouts_figure
from unfold.evaluation.probes import changed_part, write_probes
from unfold.evaluation.results import read_rows
from unfold.evaluation.scenes import scene_drawer
from unfold.evaluation.scoring import Case
from unfold.systems import Drone, Noma, Pinching, Ris

FEW = "channels.count=2 solvers=[unfolded] figures=false progress_bar=false"
SITES = "problem=pinching problem.sites=3 problem.antennas=3 problem.users=1 problem.uplink=true"


def drawn(system, count=2):
    return system.sample(count, torch.Generator().manual_seed(5))


def tensors(**arrays):
    return {name: torch.tensor(x)[None] for name, x in arrays.items()}


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def assert_drawn(system, data, solution):
    """Building the figures is quick. Writing them is not."""
    solved = {"it": Solved(system.posed(data).model, solution, {"color": "C0"})}
    for figure in (scene_drawer(system)(data, solved), layouts_figure(solved)):
        assert figure.axes[0].has_data()


@pytest.mark.parametrize(
    "system",
    [Noma(antennas=2, users=2, access="oma"), Pinching(layout="conventional", uplink=True)],
    ids=["oma", "conventional"],
)
def test_a_baseline_without_some_variables_has_its_scene(system):
    data = drawn(system)
    solved = {"it": Solved(system.posed(data).model, unfold.solve(system, data), {"color": "C0"})}
    (axes,) = scene_drawer(system)(data, solved).axes
    assert axes.has_data() and "waveguide" not in axes.get_legend_handles_labels()[1]
    assert scene_drawer(Ris(direct_only=True)) is None


def noma_rates(H, W, users, noise_w):
    """By user. Each decoder goes through the messages in turn, up to its own."""
    rates = np.full(len(users), np.inf)
    for turn, decoder in enumerate(users):
        left = list(abs(H[decoder] @ W) ** 2)
        for owner in users[: turn + 1]:
            wanted = left.pop(0)
            rates[owner] = min(rates[owner], np.log2(1 + wanted / (sum(left) + noise_w)))
    return rates


@pytest.mark.parametrize("users", list(itertools.permutations(range(3))))
def test_a_noma_message_is_decodable_by_all_who_cancel_it(users, rng):
    system, bs, W = Noma(), rng.uniform(-1, 1, (4, 2)), complex_normal(rng, 4, 3) / 5
    data, order = drawn(system, 1), np.eye(3)[list(users)]
    x = tensors(bs=bs, W=W, order=order)
    rates = noma_rates(oracles.users_matrix(data, 0, data.gains[0].numpy(), bs), W, users, 1e-11)
    resources = system.resources(x, data)
    np.testing.assert_allclose(system.objective(x, data), -rates.sum())
    np.testing.assert_allclose(system.constraints(x, data)[0], 1 - rates[list(users)])
    np.testing.assert_allclose(resources["rates"][0], rates)
    np.testing.assert_allclose(resources["powers_w"][0], (abs(W @ order) ** 2).sum(0))


@pytest.mark.filterwarnings("ignore:.*cannot follow")
def test_noma_from_one_antenna_gives_the_weak_user_its_floor_and_the_strong_one_the_rest():
    system = Noma(antennas=1, users=2, paths=1, budget_w=100.0)
    data = drawn(system, 4)
    weak, strong = np.sort(abs(data.gains.numpy()) ** 2 / 1e-11).T
    rest_w = (100 - 1 / weak) / 2  # leaves the weak user an SINR of 1
    solution = unfold.solve(system, data)
    assert solution.feasible.all()
    np.testing.assert_allclose(solution.metric, 1 + np.log2(1 + strong * rest_w), rtol=1e-4)
    assert_drawn(system, data, solution)


def test_a_drone_keeps_its_limits_and_reports_the_rates_of_its_precoders():
    system = Drone(antennas=2, users=2, slots=4, antenna_step=0.2)
    data = drawn(system)
    solution = unfold.solve(system, data)
    path, bs = (solution.variables[name].numpy() for name in ("path", "bs"))
    W, rates = solution.resources["W"].numpy(), np.zeros((2, 4, 2))
    for at in np.ndindex(2, 4):
        apart = np.c_[data["users"][at[0]].numpy() - path[at], [-100, -100]]
        distances = np.linalg.norm(apart, axis=1, keepdims=True)
        H = 1e-2 / distances * np.exp(2j * np.pi * (apart / distances)[:, :2] @ bs[at].T)
        rates[at] = np.log2(1 + oracles.sinrs(H @ W[at] / 1e-11**0.5))
        assert oracles.is_feasible(bs[at], 3, 3)
    np.testing.assert_allclose(solution.resources["rates"], rates, atol=1e-9)
    np.testing.assert_allclose(solution.metric, rates.sum(2).mean(1))
    np.testing.assert_allclose((abs(W) ** 2).sum((2, 3)), 0.1)
    assert (path[:, [0, -1]] == [[-250, 0], [250, 0]]).all()
    assert np.linalg.norm(np.diff(path, axis=1), axis=-1).max() <= 20 * 40 / 3 + 1e-9
    assert np.linalg.norm(np.diff(bs, axis=1), axis=-1).max() <= 0.2 + 1e-9
    assert_drawn(system, data, solution)


def test_a_fast_drone_hovers_over_a_lone_user():
    system = Drone(antennas=1, users=1, slots=3, speed_m_per_s=40.0)
    data = drawn(system)
    np.testing.assert_allclose(
        unfold.solve(system, data).variables["path"][:, 1], data["users"][:, 0], atol=1
    )


def test_a_surface_with_bits_has_exactly_those_phases():
    system = Ris(antennas=1, users=1, elements=4, paths=2, bits=2)
    data = drawn(system)
    solution = unfold.solve(system, data)
    assert set(solution.variables["phases"].flatten().tolist()) <= {1, 1j, -1, -1j}
    torch.testing.assert_close(
        solution.objective,
        Ris(**asdict(system) | {"bits": None}).objective(solution.variables, data),
    )
    assert_drawn(system, data, solution)


def pinching_matrix(users, along_m):
    """H [users, 2] of the default hall, where `along_m` lists each waveguide's antennas."""
    wavelength, H = 299_792_458 / 28e9, np.zeros((len(users), 2), complex)
    for guide, (y, places) in enumerate(zip((-2, 2), along_m, strict=True)):
        for x in places:
            distance = np.linalg.norm(np.c_[users - [x, y], [3] * len(users)], axis=1)
            phase = np.exp(-2j * np.pi * (distance + 1.4 * (x + 10)) / wavelength)
            power = 10 ** (-0.008 * (x + 10)) / len(places)
            H[:, guide] += power**0.5 * wavelength / (4 * np.pi * distance) * phase
    return H


@pytest.mark.parametrize("active", [[[1, 0, 1, 1], [0, 1, 0, 0]], [[0, 0, 0, 0], [1, 1, 0, 0]]])
def test_the_sites_that_are_on_share_a_waveguides_power(active, rng):
    system, sites = Pinching(sites=4), np.array([-7.5, -2.5, 2.5, 7.5])
    data, x = drawn(system, 1), tensors(active=np.double(active), X=complex_normal(rng, 2, 2))
    H = pinching_matrix(data["users"][0].numpy(), [sites[row] for row in np.array(active) > 0])
    W = system.resources(x, data)["W"][0].numpy()
    assert np.linalg.norm(W) ** 2 == pytest.approx(1e9)
    np.testing.assert_allclose(system.metric(x, data), np.log2(1 + oracles.sinrs(H @ W)).sum())


@pytest.mark.parametrize("uplink", [False, True])
def test_with_all_sites_off_the_rate_is_zero_and_has_a_gradient(uplink):
    system = Pinching(sites=4, uplink=uplink)
    x = tensors(active=np.zeros((2, 4)), X=np.eye(2) + 0j, level=np.zeros(2))
    leaves = [x[name].requires_grad_() for name in system.variables()]
    value = system.objective(x, drawn(system, 1))
    assert value == 0
    assert all(each.isfinite().all() for each in torch.autograd.grad(value, leaves))


@pytest.mark.parametrize("sites", [None, 2])
@pytest.mark.parametrize("level", [[1, 0.3, 0.6], [1, 0, 1]])
def test_the_uplink_has_the_rates_of_the_best_combiner(sites, level):
    system, along_m = Pinching(antennas=2, users=3, sites=sites, uplink=True), [[-5, 5], [-5, 5]]
    guide = np.array([[-5, 0], [5, 0]]) / system.wavelength_m
    places = {"active": np.ones((2, 2))} if sites else {"guide0": guide, "guide1": guide}
    data, x = drawn(system, 1), tensors(level=np.double(level), **places)
    arriving = pinching_matrix(data["users"][0].numpy(), along_m).T * np.sqrt(1e9 * np.array(level))
    V, rate = system.resources(x, data)["combiner"][0].numpy(), 0
    for k, own in enumerate(arriving.T):
        others = np.delete(arriving, k, 1)
        noise = np.eye(2) + others @ others.conj().T
        rate += np.log2(1 + (own.conj() @ np.linalg.solve(noise, own)).real)
    np.testing.assert_allclose(system.metric(x, data), rate)
    covariance = np.eye(2) + arriving @ arriving.conj().T
    np.testing.assert_allclose(V.T @ covariance, arriving.conj().T, rtol=1e-6, atol=1e-9)


def test_the_sites_of_an_uplink_are_the_best_of_all_for_one_user():
    system = Pinching(antennas=2, users=1, sites=4, uplink=True)
    data, sites = drawn(system), [-7.5, -2.5, 2.5, 7.5]
    choices = [x for count in (1, 2) for x in itertools.combinations(sites, count)]
    solution = unfold.solve(system, data, "unfolded_search")
    for users, rate in zip(data["users"].numpy(), solution.metric, strict=True):
        gains = np.array([abs(pinching_matrix(users, [x, x])[0]) ** 2 for x in choices])
        assert rate == pytest.approx(np.log2(1 + 1e9 * gains.max(0).sum()), rel=1e-6)
    assert_drawn(system, data, solution)


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        (Noma, "least_rate", -1.0),
        (Drone, "slots", 1),
        (Drone, "duration_s", 10.0),
        (Drone, "height_m", 0.0),
        (Drone, "antenna_step", "far"),
        (Ris, "bits", 0),
        (Ris, "bits", 1.5),
        (Pinching, "sites", 3),
        (Pinching, "sites", 4000),
        (Pinching, "uplink", "no"),
    ],
)
def test_a_bad_field_is_named(kind, field, value):
    with pytest.raises(unfold.InputError, match=field):
        kind(**{field: value})


def test_sites_take_no_spacing():
    with pytest.raises(unfold.InputError, match="min_distance"):
        Pinching(sites=8, min_distance=1.0)


def test_decisions_are_saved_held_and_started_from(run):
    run(f"evaluate {SITES} {FEW} mat=true out=free")
    free = scipy.io.loadmat("free/solutions/unfolded.mat")
    assert set(free["active"].flat) == {0, 1}
    run(f"evaluate {SITES} {FEW} hold=[active] start=free/solutions/unfolded.mat out=same")
    assert (np.load("same/solutions/unfolded.npz")["active"] == free["active"]).all()
    run(f"evaluate {SITES} {FEW} hold={{active:1}} out=all")
    assert (np.load("all/solutions/unfolded.npz")["active"] == 1).all()


def test_a_sweep_from_before_a_field_was_added_resumes(run, capsys):
    line = "evaluate problem=pinching channels.count=2 solvers=[upa] figures=false out=o"
    line += " sweep.key=problem.users sweep.values=[1]"
    run(line)
    table = Path("o/sweep.csv")
    header, row = csv.reader(table.read_text("utf-8-sig").splitlines())
    config = json.loads(row[header.index("config")])
    del config["problem"]["sites"], config["problem"]["uplink"], config["problem"]["layout"]
    row[header.index("config")] = json.dumps(config)
    with table.open("w", newline="") as file:
        csv.writer(file).writerows([header, row])
    run(line)
    assert "already solved" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="uplink"):
        run(f"{line} problem.uplink=true")


@dataclass
class Turns(unfold.System):
    """An array in each of two slots, which serves one user in each at one of some powers."""

    region: object = None
    step: float = 0.6
    levels: tuple = (0, 1)

    def variables(self):
        array = Antennas(2, self.region or Panel(2, 2), slots=2, step=self.step)
        return {"bs": array, "level": Choice(2, self.levels)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 2, generator, users=2, delay_spread_s=1e-7)

    def objective(self, x, data):
        H = blocks.channel_matrix(data, tx=x["bs"].flatten(1, 2)).unflatten(2, (2, 2))
        gains = blocks.power_of(H).sum(3).diagonal(dim1=1, dim2=2)
        return -blocks.rate(x["level"] * gains).mean(1)


def test_slots_are_rescored_over_a_group_and_a_band_and_their_regions_counted(tmp_path):
    system, known = Turns(), Knowledge(Group(2), band=Band(2, 2e7))
    data, solvers = drawn(system), {"it": unfold.load_solver(system)}
    (row,) = evaluate(system, data, solvers, tmp_path, knowledge=known, regions=True, figures=False)
    saved = np.load(tmp_path / "solutions/it.npz")
    assert (saved["bs"][0] == saved["bs"][1]).all()
    assert (row["metric_mean"], row["feasible_share"]) == pytest.approx(
        (-saved["objective"].mean(), 1)
    )
    assert sum(x["antenna_share"] for x in read_rows(tmp_path / "regions.csv")) == pytest.approx(1)


@pytest.mark.parametrize("region", [Panel(2, 2), Panel(3, 0), Ports(blocks.planar_grid(9), 0.5)])
def test_the_layouts_figure_has_each_antennas_track(region):
    system = Turns(region)
    data = drawn(system)
    solution = unfold.solve(system, data)
    (axes,) = layouts_figure(
        {"it": Solved(system.posed(data).model, solution, {"color": "C0"})}
    ).axes
    is_line = axes.get_xlabel() == "slot"
    assert is_line == (region.extent[1] == 0)
    for line, track in zip(axes.lines[:2], solution.variables["bs"][0].unbind(1), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), track[:, 0 if is_line else 1])


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({}, ""),
        ({"step": 0.7}, "set of bs"),
        ({"region": Panel(2, 2, 0.4)}, "set of bs"),
        ({"levels": (0, 0.99, 1)}, "set of level"),
    ],
)
def test_a_resumed_sweep_notices_a_changed_set(change, part, tmp_path):
    def case(system):
        return Case(system, drawn(system))

    write_probes(tmp_path / "probes.npz", case(Turns()), [])
    assert changed_part(tmp_path / "probes.npz", case(Turns(**change))) == part
