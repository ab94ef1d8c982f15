"""A system of the user's own, through every solver."""

from dataclasses import dataclass, replace

import pytest
import torch

import unfold
from unfold import CSI, Antennas, Ball, Band, Box, Group, InputError, Knowledge, Panel, blocks
from unfold.systems import CellFree, Pinching, Ris

BRIEF = {
    "unfolded": lambda system: unfold.load_solver(system),
    "torch": lambda system: unfold.load_solver(system, backend="torch"),
    "search": lambda system: unfold.UnfoldedSearch(unfold.load_solver(system), 0.25),
    "classical": lambda _: unfold.Classical(max_iterations=6),
    "adam": lambda _: unfold.Adam(2, 60),
    "pso": lambda _: unfold.PSO(particles=10, iterations=20),
}


@dataclass
class Downlink(unfold.System):
    scale: float = 1.0

    def variables(self):
        return {"bs": Antennas(3, Panel(2, 2)), "X": blocks.following_beams(2)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 4, generator, users=2, delay_spread_s=1e-7)

    def rates(self, x, data):
        H = blocks.channel_matrix(data, tx=x["bs"])
        return blocks.rate(blocks.sinr(H @ blocks.beams(H, x["X"], 10.0)))

    def objective(self, x, data):
        return -self.scale * self.rates(x, data).sum(1)


@dataclass
class Guaranteed(Downlink):
    least: float = 4.0
    unit: float = 1.0

    def constraints(self, x, data):
        return self.unit * (self.least - self.rates(x, data)[:, :1])


DATA = Downlink().sample(8, torch.Generator().manual_seed(1))


def system_of(variables, objective):
    members = {"variables": lambda _: variables, "objective": lambda _, x, data: objective(x, data)}
    return type("Own", (unfold.System,), members)()


@pytest.mark.parametrize("name", BRIEF)
@pytest.mark.parametrize("system", [Downlink(), Guaranteed()], ids=["free", "constrained"])
def test_a_solver_improves_on_the_start_and_reports_the_users_own_values(system, name):
    solution = BRIEF[name](system).solve(system, DATA)
    x, start = solution.variables, unfold.solve(system, DATA, hold=["bs", "X"])
    torch.testing.assert_close(solution.objective, system.objective(x, DATA), rtol=1e-12, atol=0)
    assert torch.equal(solution.feasible, (system.constraints(x, DATA) <= 1e-6).all(1))
    assert solution.feasible.sum() >= 6
    assert min(torch.pdist(each).min() for each in x["bs"]) >= 0.5 - 1e-9
    assert x["bs"].abs().max() <= 1 + 1e-9
    assert x["X"].flatten(1).norm(dim=1).max() <= 2**0.5 + 1e-9
    assert solution.metric.mean() > start.metric.mean() + 0.5


def test_both_backends_take_the_same_path():
    first, second = (BRIEF[x](Downlink()).solve(Downlink(), DATA) for x in ("unfolded", "torch"))
    assert (first.metric - second.metric).abs().median() < 1e-3


def test_units_do_not_matter():
    usual = unfold.solve(Guaranteed(), DATA)
    for scale, unit in ((2.0**-30, 2.0**-10), (2.0**30, 2.0**-20)):
        scaled = unfold.solve(Guaranteed(scale, unit=unit), DATA)
        assert (scaled.metric / scale - usual.metric).abs().median() < 1e-3


def test_a_constraint_that_cannot_hold_is_flagged():
    solution = unfold.solve(Guaranteed(least=40), DATA)
    assert not solution.feasible.any()
    assert (solution.status == 3).all()
    assert solution.violation.min() > 30


def test_a_shipped_problem_as_a_system_has_the_same_objective():
    problem, channels = unfold.Precoding(3, 4, side=2), unfold.sample_channels(8, users=3)

    def error(x, data):
        H = blocks.channel_matrix(data, tx=x["tx"])
        alpha, identity = 3 / problem.power, torch.eye(3)
        W = H.mH @ torch.linalg.inv(H @ H.mH + alpha * identity.double())
        return sum(
            k * blocks.power_of(m).sum((1, 2)) for k, m in ((1, identity - H @ W), (alpha, W))
        )

    theirs, system = (
        unfold.solve(problem, channels),
        system_of({"tx": Antennas(4, problem.panel)}, error),
    )
    same = unfold.solve(system, channels, hold=theirs.positions)
    torch.testing.assert_close(same.objective, theirs.objective)
    assert unfold.solve(system, channels).objective.mean() < 1.1 * theirs.objective.mean()


@pytest.mark.parametrize("name", ["unfolded", "search", "classical"])
def test_a_start_is_never_worsened_and_a_held_variable_stays(name):
    solver, best = BRIEF[name](Downlink()), unfold.solve(Downlink(), DATA, "unfolded_search")
    assert (solver.solve(Downlink(), DATA, start=best).metric >= best.metric - 1e-12).all()
    held = solver.solve(Downlink(), DATA, hold={"bs": best.variables["bs"]})
    assert torch.equal(held.variables["bs"], best.variables["bs"])
    assert held.metric.mean() > best.metric.mean() - 0.05


def test_a_solution_given_back_keeps_every_digit():
    system = Ris(elements=8)
    data = system.sample(32, torch.Generator().manual_seed(0))
    best = unfold.solve(system, data, "unfolded_search")
    assert (unfold.solve(system, data, start=best).metric >= best.metric).all()


def test_ports_and_reach_hold_for_each_array():
    ports = torch.cartesian_prod(*[torch.linspace(-1, 1, 5).double()] * 2)
    start = torch.tensor([[-0.5, 0], [0.5, 0]])
    variables = {
        "a": Antennas(2, unfold.Ports(ports.numpy())),
        "b": Antennas(2, unfold.Disc(2), start, reach=0.1),
    }
    system = system_of(
        variables, lambda x, data: -blocks.capacity(blocks.channel_matrix(data, x["a"], x["b"]))
    )
    x = unfold.solve(system, unfold.sample_channels(8)).variables
    assert (x["a"][:, :, None] - ports).norm(dim=3).amin(2).max() < 1e-12
    assert 0.05 < (x["b"] - start).norm(dim=2).max() <= 0.1 + 1e-9


def test_gradients_through_the_solver_match_finite_differences():
    solver = unfold.load_solver(Downlink(), "untrained", "torch", placement=False)
    solver.placements, solver.steps, direction = 1, 3, DATA.gains.roll(1, 1)

    def reached(step):
        data = replace(DATA, gains=DATA.gains + step * direction)
        return solver(Downlink(), data, differentiable=True).metric

    step = torch.zeros(8, 1, dtype=torch.float64, requires_grad=True)
    reached(step).sum().backward()
    slope = (reached(1e-7) - reached(-1e-7)) / 2e-7
    assert (step.grad[:, 0] / slope - 1).abs().median() < 1e-3


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        (Box(2, 1, 0), "empty"),
        (Box(2, 0, 1, start=[2, 0]), "outside"),
        (Box(2, 0, 1, start=[0, 0, 0]), "shape"),
        (Ball(2, -1), "radius"),
        (Antennas(30, Panel(1, 1)), "30"),
        (Antennas(2, (1, 1)), "region"),
        (unfold.Cone(2, 45), "radians"),
        (unfold.Phases(10**9), "entries"),
        ("phases", "a set"),
    ],
)
def test_a_bad_declaration_names_its_variable(variable, words):
    with pytest.raises(InputError, match=f"'odd'.*{words}"):
        unfold.solve(system_of({"odd": variable}, lambda x, _: x["odd"].real.sum(1)), DATA)


def test_unequal_data_is_refused_and_an_unused_variable_warned_of():
    system = system_of({"a": Box(1, 0, 1), "idle": Box(1, 0, 1)}, lambda x, _: x["a"].sum(1))
    with pytest.raises(InputError, match="short"):
        unfold.solve(system, {"long": torch.ones(3), "short": torch.ones(2)})
    with pytest.warns(UserWarning, match="idle"):
        unfold.solve(system, {"long": torch.ones(3)})


@pytest.mark.parametrize(
    "knowledge",
    [
        Knowledge(Group(4)),
        Knowledge(Group(4, "worst")),
        Knowledge(csi=CSI(angle_error_deg=10)),
        Knowledge(csi=CSI("statistical", samples=8)),
        Knowledge(csi=CSI(gain_error=0.5, robust=True, samples=4)),
    ],
)
def test_arrays_follow_what_is_known_and_beams_the_true_channel(knowledge):
    system = Downlink()
    solution, informed = (unfold.solve(system, DATA, knowledge=x) for x in (knowledge, None))
    layouts = solution.variables["bs"]
    torch.testing.assert_close(solution.objective, system.objective(solution.variables, DATA))
    assert solution.metric.mean() < informed.metric.mean()
    best = unfold.solve(system, DATA, "adam", hold={"bs": layouts})
    assert solution.metric.mean() > best.metric.mean() - 0.05
    assert torch.equal(layouts[0], layouts[3]) == (knowledge.group.size == 4)


def test_subcarriers_share_the_arrays_and_have_their_own_beams():
    system = CellFree(access_points=2, users=2)
    data = system.sample(4, torch.Generator().manual_seed(0))
    solution = unfold.solve(system, data, knowledge=Knowledge(band=Band(3, 20e6)))
    assert solution.variables["ap0"].shape == (4, 2, 2)
    assert solution.resources["W"].shape == (4, 3, 4, 2)


def test_errors_are_refused_where_there_is_no_link():
    data = Pinching().sample(2, torch.Generator())
    with pytest.raises(InputError, match="csi"):
        unfold.solve(Pinching(), data, knowledge=Knowledge(csi=CSI(angle_error_deg=3)))


def test_adam_takes_a_problem_too(channels):
    problem = unfold.Precoding(3, 4)
    ours, theirs = (x.solve(problem, channels) for x in (unfold.Adam(4, 60), unfold.Classical()))
    assert ours.feasible.all()
    assert ours.metric.mean() > theirs.metric.mean()


def test_ten_thousand_variables_run():
    weights = torch.linspace(-1, 1, 10_000).double()
    system = system_of({"x": Box(10_000, 0, 1)}, lambda x, data: (x["x"] * weights).sum(1))
    found = unfold.solve(system, {"row": torch.zeros(1)}).objective
    assert found == pytest.approx(float(weights.clamp_max(0).sum()), rel=0.01)


@pytest.mark.parametrize("name", ["unfolded", "search"])
@pytest.mark.parametrize("size", [1, 2], ids=["alone", "groups"])
def test_a_result_does_not_depend_on_its_batch(name, size):
    system, knowledge = Guaranteed(), Knowledge(Group(size))
    solver, rows = BRIEF[name](system), torch.tensor([6, 7, 2, 3])
    whole, part = (solver.solve(system, x, knowledge=knowledge) for x in (DATA, DATA[rows]))
    for variable, values in part.variables.items():
        torch.testing.assert_close(values, whole.variables[variable][rows], rtol=0, atol=1e-12)


def test_tracking_keeps_each_move_within_reach_and_follows_the_channel():
    @dataclass
    class Slow(Downlink):
        def variables(self):
            return super().variables() | {"bs": Antennas(3, Panel(2, 2), reach=0.1)}

    system, data = Slow(), unfold.in_motion(DATA[:4], 5, 0.02)
    tracked = unfold.Tracking(unfold.load_solver(system), 5).solve(system, data)
    layouts = tracked.variables["bs"].view(4, 5, 3, 2)
    assert tracked.feasible.all()
    assert layouts.diff(dim=1).norm(dim=3).max() <= 0.1 + 1e-9
    torch.testing.assert_close(tracked.objective, system.objective(tracked.variables, data))
    # Five short moves lead farther than one, which is all that a solver without a past has.
    assert tracked.metric[4::5].mean() > unfold.solve(system, data).metric[4::5].mean() + 0.2
