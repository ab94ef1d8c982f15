"""`feasible` means the same in every unit, whatever the user's class is called."""

from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold import Antennas, Ball, Band, Box, Group, InputError, Knowledge, Panel, Simplex, blocks
from unfold.evaluation import evaluate

ROWS = {"row": torch.zeros(2)}
USERS = unfold.sample_channels(12, users=2, delay_spread_s=1e-7)


def system_of(variables, objective, constraints=None, name="Own"):
    members = {"variables": lambda _: variables, "objective": lambda _, x, data: objective(x, data)}
    if constraints:
        members["constraints"] = lambda _, x, data: constraints(x, data)
        members["constraints"].__qualname__ = f"{name}.constraints"
    return type(name, (unfold.System,), members)()


def total(x, _):
    return x["p"].sum(1)


@given(st.integers(-25, 0), st.integers(-12, 0), st.sampled_from([-1e-3, 0, 1e-8, 1e-5, 1e-2]))
def test_a_floor_is_met_to_a_millionth_of_the_power_in_any_unit(unit, power, shortfall):
    need = 10.0**power
    system = system_of(
        {"p": Box(1, 0, 100 * need)}, total, lambda x, _: 10.0**unit * (need - x["p"])
    )
    found = unfold.solve(system, ROWS, "upa", hold={"p": [need * (1 - shortfall)]})
    assert found.feasible.tolist() == [shortfall < 1e-6] * 2
    assert found.status.tolist() == [0 if shortfall < 1e-6 else 3] * 2
    assert found.violation[0] == pytest.approx(max(shortfall, 0) * need * 10.0**unit, 1e-6, 0)


def test_a_large_unit_must_hold_to_a_millionth_of_itself():
    system = system_of({"p": Box(1, 0, 2)}, total, lambda x, _: 1e6 * (1 - x["p"]))
    assert not unfold.solve(system, ROWS, "upa", hold={"p": [1 - 1e-8]}).feasible.any()


@pytest.mark.parametrize("size", [4, 400])
@pytest.mark.parametrize(("excess", "is_met"), [(0.7e-6, True), (1.4e-6, False)])
def test_a_beams_length_is_half_its_norm_whatever_the_budget(size, excess, is_met):
    """|w|^2 has the gradient 2 w, so it changes by |w|^2 over that length."""
    beam = torch.full((size,), 1e-4 / size**0.5, dtype=torch.complex128)
    system = system_of(
        {"w": Ball(size, 10.0)},
        lambda x, _: x["w"].real.sum(1),
        lambda x, _: blocks.power_of(x["w"]).sum(1, keepdim=True) - 1e-8 * (1 - excess),
    )
    assert unfold.solve(system, ROWS, "upa", hold={"w": beam}).feasible.tolist() == [is_met] * 2


@pytest.mark.parametrize("solver", ["unfolded", "classical", "upa"])
@pytest.mark.parametrize("knowledge", [None, Knowledge(band=Band(2, 1e7))], ids=["one", "band"])
def test_an_sinr_floor_in_watts_that_is_out_of_reach_is_not_met(solver, knowledge):
    def signal(x, data):
        return 1e-12 * blocks.power_of(blocks.channel_matrix(data, tx=x["bs"])).sum(2)

    system = system_of(
        {"bs": Antennas(2, Panel(2, 2))},
        lambda x, data: -signal(x, data).sum(1),
        lambda x, data: 1000 * 1e-12 - signal(x, data),
    )
    found = unfold.solve(system, USERS[:2], solver, knowledge=knowledge)
    assert not found.feasible.any()
    assert (found.status == 3).all()


@dataclass
class Leak(unfold.Problem):
    """Serve one user, while another hears at most 1. A loose limit in wavelengths stands by."""

    unit: float = 1.0
    moving = ("tx",)

    def objective(self, link, resources):
        return -blocks.power_of(link.H[:, 0]).sum(1)

    def constraints(self, link, resources):
        leak = self.unit * (blocks.power_of(link.H[:, 1]).sum(1) - 1)
        return torch.stack([leak, link.positions["tx"][:, 0, 0] - 5], 1)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("unfolded", {}),
        ("unfolded", {"backend": "torch"}),
        ("unfolded", {"knowledge": Knowledge(Group(2))}),
        ("classical", {}),
        ("upa", {}),
    ],
)
def test_a_problem_keeps_a_constraint_in_watts_as_it_keeps_any(solver, options):
    usual, watts = (
        unfold.solve(Leak(2, 4, 3, unit=x), USERS, solver, **options) for x in (1, 1e-12)
    )
    leak = blocks.power_of(blocks.channel_matrix(USERS, tx=watts.tx_positions)[:, 1]).sum(1)
    assert torch.equal(watts.feasible, leak <= 1 + 1e-6)
    torch.testing.assert_close(watts.violation, 1e-12 * (leak - 1).clamp_min(0), atol=1e-24, rtol=0)
    assert watts.feasible.sum() >= usual.feasible.sum() - 1
    assert abs(watts.metric.mean() / usual.metric.mean() - 1) < 0.1


def test_a_comparison_counts_what_is_broken_in_watts():
    (row,) = evaluate(Leak(2, 4, 3, unit=1e-12), USERS, {"upa": unfold.PlanarArray()})
    H = blocks.channel_matrix(USERS, tx=blocks.planar_grid(4))
    share = float((blocks.power_of(H[:, 1]).sum(1) <= 1).double().mean())
    assert row["feasible_share"] == share < 1


def test_the_rounding_of_a_constraint_that_always_binds_is_no_violation():
    class Budget(unfold.Precoding):
        def constraints(self, link, resources):
            W = blocks.with_power(resources["W"], 3.0)
            return blocks.power_of(W).sum((1, 2))[:, None] - 3

    found, free = (unfold.solve(kind(2, 4), USERS) for kind in (Budget, unfold.Precoding))
    assert found.violation.max() > 0
    assert found.feasible.all()
    assert found.metric.mean() > 0.97 * free.metric.mean()


@pytest.mark.parametrize(
    ("variable", "inside", "outside"),
    [
        (Box(1, 0, 1e-12), [1e-12], [2e-12]),
        (Box(1, 0, 40), [0], [-1e-6]),
        (Box(1, 28e9, 28.0001e9), [28.0001e9], [28.0002e9]),
        (Ball(2, 1e-7), [0.6e-7, 0.8e-7], [1e-7, 1e-7]),
        (Simplex(2, 1e-9), [0.3e-9, 0.7e-9], [1e-9, 1e-9]),
        (unfold.Points(1, [0, 0], [1e-6, 1e-6]), [[0, 1e-6]], [[0, 2e-6]]),
    ],
)
def test_a_set_is_kept_to_a_share_of_its_size(variable, inside, outside):
    system = system_of({"p": variable}, lambda x, _: x["p"].real.flatten(1).sum(1))
    rounded = torch.tensor(inside, dtype=torch.float32)
    assert unfold.solve(system, ROWS, "upa", hold={"p": rounded}).feasible.all()
    with pytest.warns(UserWarning, match="outside its set"):
        found = unfold.solve(system, ROWS, "upa", hold={"p": outside})
    assert not found.feasible.any()
    assert (found.status == 3).all()


def test_a_problem_never_moves_a_held_layout():
    problem, too_long = unfold.Precoding(2, 3), {"tx": [[-2, 0], [0, 0], [2, 0]]}
    with pytest.raises(InputError, match="held tx layout leaves its region"):
        unfold.solve(problem, USERS, hold=too_long)
    with pytest.warns(UserWarning, match="start of 'tx'.*repaired"):
        assert unfold.solve(problem, USERS, start=too_long).feasible.all()


@pytest.mark.parametrize(
    "redundant",
    [
        lambda x: x["p"].sum(1) - 1,
        lambda x: blocks.power_of(blocks.with_power(x["p"][..., None] + 1j, 3.0)).sum((1, 2)) - 3,
    ],
    ids=["by the set", "by the code"],
)
@pytest.mark.filterwarnings("error")
def test_a_redundant_constraint_does_not_disturb_a_system(redundant):
    """Water-filling on the gains 1, 2 and 4 gives the powers 0, 3/8 and 5/8."""
    gains = torch.tensor([1.0, 2, 4]).double()
    system = system_of(
        {"p": Simplex(3)},
        lambda x, _: -(x["p"] * gains).log1p().sum(1),
        lambda x, _: redundant(x)[:, None],
    )
    found = unfold.solve(system, ROWS)
    assert found.feasible.all()
    assert found.variables["p"][0].tolist() == pytest.approx([0, 3 / 8, 5 / 8], abs=0.01)


@pytest.mark.parametrize("name", ["System", "Model", "Problem"])
def test_the_name_of_a_class_changes_nothing(name):
    system = system_of({"p": Box(1, 0, 1)}, total, lambda x, _: 5 - x["p"], name)
    assert not unfold.solve(system, ROWS, "classical").feasible.any()

    def metric(self, link, resources):
        return 7 + 0 * self.objective(link, resources)

    metric.__qualname__ = f"{name}.metric"
    problem = type(name, (Leak,), {"metric": metric})(2, 4)
    assert (unfold.solve(problem, USERS, "upa").metric == 7).all()


def test_a_method_that_is_set_on_the_instance_counts():
    system = system_of({"p": Box(1, 0, 1)}, total)
    system.constraints = lambda x, _: 5 - x["p"]
    assert not unfold.solve(system, ROWS, "classical").feasible.any()
    problem = unfold.Precoding(2, 4)
    problem.constraints = lambda link, _: 5 - link.positions["tx"][:, :, 0]
    assert not unfold.solve(problem, USERS).feasible.any()


@pytest.mark.parametrize("field", ["metric", "constraints", "resources", "quality", "variables"])
def test_a_field_that_hides_a_method_is_named(field):
    system = system_of({"p": Box(1, 0, 1)}, total)
    setattr(system, field, 4)
    with pytest.raises(InputError, match=f"'{field}' of Own hides"):
        unfold.solve(system, ROWS)


def test_a_field_is_refused_only_where_it_is_in_the_way():
    with pytest.raises(InputError, match="'count' of Counted hides"):
        type("Counted", (Leak,), {"count": 3})()
    system = system_of({"p": Box(1, 0, 1)}, total)
    system.variation = 0.1
    assert unfold.solve(system, ROWS, "classical").objective.max() < 1e-3
