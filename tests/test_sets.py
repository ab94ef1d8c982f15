"""Each set's projection: it lands in the set, and no point of the set is nearer."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from test_system import system_of

import unfold
from unfold import blocks
from unfold.problems.capacity import water_fill
from unfold.sets.catalogue import LANE_FORMS
from unfold.sets.phases import Circles

CASES = {
    "ball": (unfold.Ball((2, 2), 1.5), lambda x: np.linalg.norm(x) <= 1.5 + 1e-12),
    "balls": (
        unfold.Ball((2, 3, 2), 0.8, leading=2),
        lambda x: (np.linalg.norm(x, axis=2) <= 0.8 + 1e-12).all(),
    ),
    "simplices": (
        unfold.Simplex((2, 3), 2.0),
        lambda x: x.min() >= 0 and abs(x.sum(1) - 2).max() < 1e-9,
    ),
    "phases": (unfold.Phases(3), lambda x: np.allclose(abs(x), 1, rtol=0, atol=1e-12)),
    "box": (
        unfold.Box(3, [-1, 0, 2], [1, 0, 5]),
        lambda x: all(x.clip([-1, 0, 2], [1, 0, 5]) == x),
    ),
    "points": (unfold.Points(2, [0, -1], [3, 1]), lambda x: (abs(x - [1.5, 0]) <= [1.5, 1]).all()),
    "simplex": (unfold.Simplex(4, 2.0), lambda x: x.min() >= 0 and abs(x.sum() - 2) < 1e-9),
    **{
        f"cone of {angle}": (
            unfold.Cone(2, angle),
            lambda x, angle=angle: (
                np.allclose(np.linalg.norm(x, axis=1), 1)
                and min(x[:, 1]) >= math.cos(angle) - 1e-12
            ),
        )
        for angle in (0.0, 0.4, 2.0, math.pi)
    },
}


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 2**31), scale=st.sampled_from([0, 1e-200, 1e-3, 1, 3, 1e5]))
def test_the_projection_is_the_nearest_point_of_the_set(name, seed, scale):
    (variable, holds), generator = CASES[name], torch.Generator().manual_seed(seed)
    form, domain = variable.form(), variable.domain()
    draws = torch.rand(2001, form.elements, form.width, generator=generator, dtype=torch.float64)
    target, others = scale * (2 * draws[:1] - 1), domain.scattered(2 * draws[1:] - 1)
    nearest = domain.confine(target)
    assert all(holds(x.numpy()) for x in form.declared(torch.cat([nearest, others[:20]])))
    torch.testing.assert_close(domain.confine(nearest), nearest, rtol=0, atol=1e-9)
    rivals = torch.cat([others, domain.confine(torch.lerp(nearest, others, 0.01))])
    distance = (nearest - target).norm()
    assert (rivals - target).flatten(1).norm(dim=1).min() >= distance * (1 - 1e-12) - 1e-12


class Nearest(unfold.System):
    def __init__(self, variable):
        self.variable = variable

    def variables(self):
        return {"x": self.variable}

    def objective(self, x, data):
        gap = x["x"] - data["target"]
        return (gap * gap.conj()).real.flatten(1).sum(1)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
@pytest.mark.parametrize("name", CASES)
def test_the_network_finds_that_point(name, backend):
    variable, holds = CASES[name]
    form, generator = variable.form(), torch.Generator().manual_seed(0)
    target = torch.randn(8, form.elements, form.width, generator=generator, dtype=torch.float64)
    system, data = Nearest(variable), {"target": form.declared(target)}
    least = system.objective({"x": form.declared(variable.domain().confine(target))}, data)
    solution = unfold.solve(system, data, backend=backend)
    assert all(holds(x.numpy()) for x in solution.variables["x"])
    torch.testing.assert_close(solution.objective, least, rtol=0, atol=0.01)


class Octant(Circles):
    kind = "octant"

    def confine(self, values):
        return super().confine(values.abs())


class Folded(unfold.Phases):
    def domain(self):
        return Octant()


def test_a_set_without_a_lane_form_is_never_taken_for_another():
    system, data = Nearest(Folded(2)), {"target": torch.tensor([[-1 + 0j, 1j]])}
    with pytest.raises(unfold.InputError, match="'octant', which has no lane form"):
        unfold.solve(system, data, backend="compiled")
    with pytest.warns(UserWarning, match="runs in PyTorch"):
        found = unfold.solve(system, data).variables["x"]  # the general model takes it as it is
    assert torch.view_as_real(found).min() >= 0


class Mislabelled(Octant):
    kind = "phases"  # as when a subclass forgets its own kind


def test_a_lane_form_that_leaves_the_set_is_caught():
    variable = type("Wrong", (unfold.Phases,), {"domain": lambda _: Mislabelled()})(2)
    with pytest.warns(UserWarning, match="on 1 channels, which were solved again"):
        solution = unfold.solve(Nearest(variable), {"target": torch.tensor([[-1 + 0j, 1j]])})
    assert torch.view_as_real(solution.variables["x"]).min() >= 0


def test_every_lane_form_has_a_case():
    kinds = {variable.domain().kind for variable, _ in CASES.values()}
    tested_elsewhere = {"antennas", "slots", "path", "choice", "subset", "order"}
    assert kinds | tested_elsewhere == LANE_FORMS.keys()


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_variable_can_be_shared_by_a_group_without_jumping(backend):
    variable = unfold.Box(2, -3, 3, per="layout")
    target = torch.tensor([[0.0, 1], [1, 2], [-2, 0], [-1, -2]]).double()
    known = unfold.Knowledge(unfold.Group(2))
    solution = unfold.solve(Nearest(variable), {"target": target}, backend=backend, knowledge=known)
    means = target.view(2, 2, 2).mean(1).repeat_interleave(2, 0)
    torch.testing.assert_close(solution.variables["x"], means, rtol=0, atol=0.02)


class PerAccessPoint(unfold.System):
    """One user, and three access points that each have a power of their own."""

    def variables(self):
        return {"w": unfold.Ball((3, 2), 0.5, leading=1), "shares": unfold.Simplex((2, 4), 3.0)}

    def objective(self, x, data):
        received = (data["h"] * x["w"]).sum((1, 2)).abs()
        return -received - (1 + data["gains"] * x["shares"]).log().sum((1, 2))


@pytest.mark.parametrize("solver", ["unfolded", "unfolded_search", "upa", "adam"])
def test_each_ball_and_each_simplex_reaches_its_own_closed_form(solver):
    generator = torch.Generator().manual_seed(0)
    h = torch.randn(4, 3, 2, dtype=torch.complex128, generator=generator)
    gains = 3 * torch.rand(4, 2, 4, dtype=torch.float64, generator=generator)
    solution = unfold.solve(PerAccessPoint(), {"h": h, "gains": gains}, solver)
    filled = water_fill(gains.flatten(0, 1), 3.0).view_as(gains)
    best = 0.5 * h.norm(dim=2).sum(1) + (1 + gains * filled).log().sum((1, 2))
    torch.testing.assert_close(solution.metric, best, rtol=2e-3, atol=0)
    assert (solution.metric <= best + 1e-9).all()


def test_each_scenario_has_balls_of_its_own():
    variables = {
        "bs": unfold.Antennas(2, unfold.Panel(2, 2)),
        "w": unfold.Ball((2, 1), 1.0, leading=1),
    }

    def objective(x, data):
        return -(blocks.channel_matrix(data, tx=x["bs"]) @ x["w"]).abs().sum((1, 2))

    data, known = unfold.sample_channels(4, users=1), unfold.Knowledge(unfold.Group(2))
    solution = unfold.solve(system_of(variables, objective), data, knowledge=known)
    H = blocks.channel_matrix(data, tx=solution.variables["bs"])
    torch.testing.assert_close(solution.metric, H.abs().sum((1, 2)), rtol=1e-3, atol=0)


@pytest.mark.parametrize("leading", [-1, 3, 1.5])
def test_leading_must_count_some_of_the_axes(leading):
    with pytest.raises(unfold.InputError, match="'x': leading"):
        unfold.solve(Nearest(unfold.Ball((2, 2), 1.0, leading=leading)), {"target": torch.ones(1)})


def test_a_simplex_needs_an_axis():
    with pytest.raises(unfold.InputError, match="an axis to sum along"):
        unfold.solve(Nearest(unfold.Simplex(())), {"target": torch.ones(1)})
