"""Paths and arrays with slots: their projections, and dynamic programming as the judge."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import unfold
from unfold import blocks
from unfold.channels.chunk import PlainArguments
from unfold.geometry.repulsion import repaired
from unfold.network.tries.detours import DETOUR_DRAWS, detours
from unfold.network.tries.slot_terms import SlotTerms

PATHS = {
    "both ends": unfold.Path(9, (0, 0), (8, 5), 1.2, (0, 1), (7, 4)),
    "taut": unfold.Path(6, (0, 0), (4, 4), 1.0, (0, 0), (3, 4)),
    "loop": unfold.Path(7, -2, 2, 0.5, (0, 0, 1), (0, 0, 1)),
    "first": unfold.Path(5, 0, 10, 2.0, first=3),
    "last": unfold.Path(5, (0, 2), (6, 2), 1.0, last=(1, 2)),
    "free": unfold.Path(8, (0, 0), (500, 500), 28.0),
    "standing": unfold.Path(4, (0, 0), (1, 1), 0.0),
}
CORNER = unfold.Polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)])
PORTS = unfold.Ports([(0.25 * k, 0) for k in range(-5, 6)])
ARRAYS = {
    "panel": unfold.Antennas(4, unfold.Panel(1.2, 1), slots=4, step=0.2),
    "line": unfold.Antennas(3, unfold.Panel(2, 0), slots=4, step=0.3),
    "corner": unfold.Antennas(3, CORNER, slots=3, step=0.4),
    "ports": unfold.Antennas(2, PORTS, slots=4, step=0.25),
    "free": unfold.Antennas(3, unfold.Disc(1.5), slots=3),
}


def holds(variable, values):
    """Whether all `values` [B, slots, ...] lie in the set, to 1e-9."""
    x = values.numpy()
    moves = np.linalg.norm(np.diff(x, axis=1), axis=-1)
    is_slow = variable.step is None or (moves <= variable.step + 1e-9).all()
    if isinstance(variable, unfold.Antennas):
        return is_slow and variable.region.is_feasible(values.flatten(0, 1)).all()
    ends = [(x[:, 0], variable.first), (x[:, -1], variable.last)]
    is_tied = all((points == end).all() for points, end in ends if end is not None)
    return is_slow and is_tied and (x >= variable.low).all() and (x <= variable.high).all()


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("variable", [*PATHS.values(), *ARRAYS.values()], ids=[*PATHS, *ARRAYS])
@given(seed=st.integers(0, 2**31), scale=st.sampled_from([1e-12, 0.1, 1, 1e4]))
def test_the_projection_lands_in_the_set_and_leaves_its_points_alone(variable, seed, scale):
    form, domain, start = variable.form(), variable.domain(), variable.checked_start()
    found = domain.projected(start.expand(2, -1, -1), start + scale * noise(seed, 2, *start.shape))
    assert holds(variable, form.declared(found)) and domain.is_feasible(found).all()
    torch.testing.assert_close(repaired(found, domain), found, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["both ends", "loop", "first", "free"])
@pytest.mark.parametrize("seed", range(3))
def test_a_path_is_projected_on_the_nearest_one(name, seed):
    path, domain = PATHS[name], PATHS[name].domain()
    start = path.checked_start()
    low, high = domain.bounds(start)
    target = (start + path.step * noise(seed, *start.shape)).clamp(low, high)

    def room(x):
        return 1 - np.square(np.diff(x.reshape(start.shape), axis=0) / path.step).sum(1)

    least = minimize(
        lambda x: np.square((x - target.numpy().ravel()) / path.step).sum(),
        start.flatten(),
        bounds=list(zip(low.flatten().tolist(), high.flatten().tolist(), strict=True)),
        constraints={"type": "ineq", "fun": room},
    )
    distance = (domain.confine(target[None]) - target).norm() / path.step
    assert distance == pytest.approx(least.fun**0.5, rel=0.01, abs=1e-6)


@pytest.mark.parametrize("name", PATHS)
def test_every_detour_is_a_path(name):
    path, domain = PATHS[name], PATHS[name].domain()
    track = domain.scattered(noise(0, 3, *path.form().shape).tanh())
    draws = torch.special.ndtr(noise(1, 3, 200, DETOUR_DRAWS))
    ways = detours(domain, track, draws)
    assert holds(path, domain.confine(ways.flatten(0, 1)))
    torch.testing.assert_close(domain.confine(ways.flatten(0, 1)), ways.flatten(0, 1))
    assert name == "taut" or not torch.allclose(ways, track[:, None])


def each_slot(points):
    return (points.square().sum(-1) + 1).log() * points[..., 0].cos()


def in_a_loop(path):
    total = 0
    for slot in range(path.shape[1]):
        total = total + each_slot(path[:, slot])
    return total


WRITTEN_AS = {
    "a sum": lambda path: each_slot(path).sum(1),
    "one batch": lambda path: each_slot(path.flatten(0, 1)).view(len(path), -1).sum(1),
    "a stack": lambda path: torch.stack([each_slot(x) for x in path.unbind(1)]).sum(0),
    "a loop": in_a_loop,
    "complex": lambda path: (1j * each_slot(path)).sum(1).imag,
}


@pytest.mark.parametrize("style", WRITTEN_AS)
def test_each_slot_gets_its_own_part_of_a_sum_however_that_is_written(style):
    def function(args):
        return WRITTEN_AS[style](args.positions["path"])

    def at(path):
        return PlainArguments({"path": path}, {"data": torch.ones(len(path))})

    here, there = noise(0, 2, 9, 2), noise(1, 2, 9, 2)
    terms = SlotTerms(function, at(here[:1]), "path", PATHS["both ends"].domain())
    costs = terms.costs(terms.values(at(there))[:, None, 1:], terms.weights(at(here)))
    torch.testing.assert_close(costs[:, 0], each_slot(there))


@dataclass
class Courier(unfold.System):
    """It passes targets that drift, and is paid near them."""

    slots: int = 16

    def variables(self):
        return {
            "path": unfold.Path(self.slots, (0, 0), (40, 40), 80 / self.slots, (0, 20), (40, 20))
        }

    def sample(self, count, generator):
        return {"targets": blocks.draw_uniform(generator, 0, 40, count, 4, 2)}

    def pay(self, points, targets, time):
        squares = (points[..., None, :] - targets - 6 * time[..., None, None]).square().sum(-1)
        return (1 / (1 + squares / 16)).sum(-1)

    def objective(self, x, data):
        times = torch.linspace(0, 1, self.slots).double()
        return -self.pay(x["path"], data["targets"][:, None], times).mean(1)

    def is_open(self, points):
        return torch.ones(points.shape[:-1], dtype=torch.bool)


class AroundATower(Courier):
    def constraints(self, x, data):
        return 8**2 - (x["path"] - 20).square().sum(2)

    def is_open(self, points):
        return (points - 20).norm(dim=-1) >= 8


def by_dynamic_programming(system, targets, pitch=0.5):
    """The best mean pay on a grid."""
    line = torch.arange(0, 40 + pitch, pitch).double()
    grid, size = torch.cartesian_prod(line, line).view(len(line), -1, 2), len(line)
    reach = int(80 / system.slots / pitch)
    offsets = itertools.product(range(2 * reach + 1), repeat=2)
    moves = [(i, j) for i, j in offsets if (i - reach) ** 2 + (j - reach) ** 2 <= reach**2]
    total = torch.full((len(targets), size, size), -torch.inf).double()
    total[:, 0, size // 2] = 0
    for slot, time in enumerate(torch.linspace(0, 1, system.slots).double()):
        if slot:
            padded = torch.nn.functional.pad(total, [reach] * 4, value=-torch.inf)
            for i, j in moves:
                total = total.maximum(padded[:, i : i + size, j : j + size])
        total = total + system.pay(grid, targets[:, None, None], time)
        total = total.where(system.is_open(grid), -torch.inf)
    return total[:, -1, size // 2] / system.slots


@pytest.mark.parametrize("system", [Courier(), AroundATower()], ids=["open", "with a constraint"])
def test_a_path_is_as_good_as_that_of_dynamic_programming(system):
    data = system.sample(4, torch.Generator().manual_seed(0))
    best = by_dynamic_programming(system, data["targets"])
    one_pass, search = (unfold.solve(system, data, x) for x in ("unfolded", "unfolded_search"))
    for solution in one_pass, search:
        assert holds(system.variables()["path"], solution.variables["path"])
        assert solution.feasible.all() and (solution.status == 0).all()
    assert one_pass.metric.mean() > 0.95 * best.mean()
    assert (search.metric > 0.99 * best).all() and (search.metric < 1.03 * best).all()


@dataclass
class Chase(unfold.System):
    variable: object

    def variables(self):
        return {"x": self.variable}

    def objective(self, x, data):
        return (x["x"] - data["target"]).square().flatten(2).sum(2).log1p().mean(1)


@pytest.mark.parametrize("variable", [PATHS["loop"], *ARRAYS.values()], ids=["loop", *ARRAYS])
def test_both_backends_take_the_same_steps_and_keep_every_slot_feasible(variable):
    system, data = Chase(variable), {"target": noise(0, 2, *variable.form().shape)}
    solver = unfold.Unfolded(1, 3, 2, refiner_layers=1, placements=1, points=4, finish=False)
    found = []
    for solver.backend in ("compiled", "torch"):
        found.append(solver.solve(system, data))
        assert holds(variable, found[-1].variables["x"]) and found[-1].feasible.all()
    torch.testing.assert_close(found[0].objective, found[1].objective, rtol=0.01, atol=0)
    assert (found[0].objective < unfold.solve(system, data, hold=["x"]).objective).all()


@dataclass
class Fading(unfold.System):
    """One antenna on a line, under two waves that drift."""

    step: float | None
    slots: int = 12

    def variables(self):
        return {"bs": unfold.Antennas(1, unfold.Panel(4, 0), slots=self.slots, step=self.step)}

    def gain(self, along, data):
        turns = data["u"][:, None] * along[..., None] + data["phase"].expand(-1, self.slots, -1)
        return blocks.power_of(torch.exp(2j * torch.pi * turns).sum(-1))

    def objective(self, x, data):
        return -self.gain(x["bs"][:, :, 0, 0], data).mean(1)


@pytest.mark.parametrize(("step", "slots"), [(None, 100), (0.1, 12)])
def test_an_antenna_in_slots_is_as_good_as_on_a_fine_grid(step, slots):
    system, line = Fading(step, slots), torch.linspace(-2, 2, 401).double()
    data = {"u": noise(0, 3, 4).tanh(), "phase": 0.1 * noise(1, 3, slots, 4).cumsum(1)}
    gains = torch.stack([system.gain(x.expand(3, slots), data) for x in line], 2)
    total, width = gains[:, 0], 401 if step is None else round(100 * step)
    for own in gains[:, 1:].unbind(1):
        total = own + torch.nn.functional.max_pool1d(total, 2 * width + 1, 1, width)
    found = unfold.solve(system, data)
    assert holds(system.variables()["bs"], found.variables["bs"])
    assert found.positions["bs"].shape == (3, slots, 1, 2)
    torch.testing.assert_close(found.metric, total.amax(1) / slots, rtol=0.01, atol=0)


def test_a_group_shares_one_path_and_a_start_is_never_lost():
    system, known = Courier(), unfold.Knowledge(unfold.Group(2))
    data = system.sample(2, torch.Generator().manual_seed(1))
    shared = unfold.solve(system, data, knowledge=known)
    best = by_dynamic_programming(system, data["targets"].flatten(0, 1)[None]) / 2
    assert torch.equal(*shared.variables["path"]) and shared.metric.mean() > 0.95 * best
    again = unfold.solve(system, data, start=shared, history=True)
    assert (again.metric >= shared.metric).all()
    torch.testing.assert_close(again.history.metric[:, -1], again.metric)


def test_without_placement_a_path_carries_its_gradient():
    system = Chase(unfold.Path(3, (0, 0), (4, 4), None))
    target = (2 + noise(0, 1, 3, 2).tanh()).requires_grad_()
    solver = unfold.load_solver(system, "shallow", placement=False)
    solver(system, {"target": target}, differentiable=True).variables["x"].sum().backward()
    assert target.grad.mean().item() == pytest.approx(1, abs=0.2)


def test_one_layout_serves_as_a_start_or_a_held_value_for_all_slots():
    variable, layout = ARRAYS["line"], [[-0.9, 0], [0, 0], [0.6, 0]]
    system, data = Chase(variable), {"target": noise(0, 2, *variable.form().shape)}
    held = unfold.solve(system, data, hold={"x": layout})
    assert held.variables["x"].tolist() == [[layout] * 4] * 2 and held.feasible.all()
    assert (unfold.solve(system, data, start={"x": layout}).metric > held.metric).all()


def test_each_channel_may_hold_its_own_layout_and_a_doubtful_shape_gets_a_warning():
    variable = ARRAYS["line"]
    layouts = np.array([[[-0.9, 0], [0, 0], [0.6 + 0.01 * k, 0]] for k in range(4)])
    system, data = Chase(variable), {"target": noise(0, 4, *variable.form().shape)}
    held = unfold.solve(system, data, hold={"x": layouts[:, None]})
    np.testing.assert_array_equal(held.variables["x"], layouts[:, None].repeat(4, 1))
    with pytest.warns(UserWarning, match="a layout for each of the 4 slots"):
        unfold.solve(system, data, hold={"x": layouts})


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (unfold.Path(5, 0, 10, 2, 0, 9), "9 apart, but 5 slots have 4 moves, which cover 8"),
        (unfold.Path(1, 0, 10, 2, 0, 1), "1 apart"),
        (unfold.Path(5, (0, 0), (1, 1), 2, (0, 3)), "first lies outside the box"),
        (unfold.Path(5, (0, 0), (1, 1), 2, last=1), "last must be a point of 2"),
        (unfold.Path(5, (0, 0), (1, 1), 2, (0, 0, 1)), "first must be a point of 2"),
        (unfold.Path(5, 0, 1, -1), "step must be at least 0"),
        (unfold.Path(0, 0, 1, 1), "slots must be"),
        (unfold.Path(2, 0, 9, 1, start=[[0], [5]]), "start lies outside"),
        (unfold.Antennas(2, unfold.Panel(1, 1), step=0.1), "Give slots too"),
        (unfold.Antennas(2, unfold.Panel(1, 1), reach=1, slots=2), "step limits the moves"),
    ],
)
def test_a_bad_set_is_refused_by_its_name(variable, message):
    with pytest.raises(unfold.InputError, match=f"Variable 'x': .*{message}"):
        unfold.solve(Chase(variable), {"target": torch.ones(1, 1)})


@given(seed=st.integers(0, 2**31), count=st.integers(1, 5))
def test_no_permutation_has_a_shorter_longest_move(seed, count):
    before, after = noise(seed, count, 2).round(decimals=1), noise(seed + 1, 2, count, 2).round()
    found = unfold.match_antennas(before, after)
    orders = torch.tensor(list(itertools.permutations(range(count))))
    moves = (after[:, orders] - before).norm(dim=3)
    torch.testing.assert_close(found.longest, moves.amax(2).amin(1))
    is_quickest = moves.amax(2) <= found.longest[:, None]
    least = moves.square().sum(2).where(is_quickest, torch.inf).amin(1)
    assert ((found.positions - before).square().sum((1, 2)) <= least + 1e-9).all()
    assert all(
        torch.equal(x[p], y) for x, p, y in zip(after, found.order, found.positions, strict=True)
    )


def test_layouts_that_do_not_match_are_refused():
    with pytest.raises(unfold.InputError, match=r"not \[3, 2\] and \[4, 2\]"):
        unfold.match_antennas(np.zeros((3, 2)), np.zeros((4, 2)))
