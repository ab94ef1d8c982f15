"""The baselines on decisions, ports and slots, against enumeration in NumPy."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import unfold
from unfold import blocks
from unfold.errors import NotApplicableError
from unfold.solvers.baselines.relaxation import CappedSimplices, DoublyStochastic

LEVELS, PHASES = [-0.3, 0.1, 0.7], [1, 1j, -1, -1j]
LINE = [[0.25 * k - 0.625, 0.0] for k in range(6)]
SETS = {
    "levels": (unfold.Choice(3, LEVELS), list(product(LEVELS, repeat=3))),
    "phases": (unfold.Phases(3, bits=2), list(product(PHASES, repeat=3))),
    "subset": (unfold.Subset(6, 2), [x for x in product([0, 1], repeat=6) if sum(x) == 2]),
    "range": (unfold.Subset(5, (1, 3)), [x for x in product([0, 1], repeat=5) if 0 < sum(x) < 4]),
    "rows": (unfold.Subset((2, 3), 1), [np.eye(3)[[*x]] for x in product(range(3), repeat=2)]),
    "order": (unfold.Order(4), [np.eye(4)[[*x]] for x in permutations(range(4))]),
}
QUICK = {
    "exhaustive": unfold.Exhaustive(),
    "greedy": unfold.Greedy(),
    "relax_round": unfold.RelaxRound(starts=4, steps=25, rate=0.2, roundings=8),
    "adam": unfold.Adam(steps=25, rate=0.2),
    "pso": unfold.PSO(iterations=15),
    "classical": unfold.Classical(max_iterations=3),
    "upa": unfold.PlanarArray(),
}
every_set = pytest.mark.parametrize("kind", SETS)


def system(variables, objective, **methods):
    members = {k: staticmethod(x) for k, x in {"objective": objective, **methods}.items()}
    return type("Own", (unfold.System,), {"variables": lambda self: variables, **members})()


def drawn(count=2, **shapes):
    rng = np.random.default_rng(5)
    return {k: torch.from_numpy(rng.normal(size=(count, *x))) for k, x in shapes.items()}


def misfit(values, A, b):
    """|A x - b|^2, in NumPy or PyTorch."""
    flat = values.reshape(len(values), 1, -1)
    return (abs((A * flat).sum(-1) - b) ** 2).sum(-1)


def fitting(kind, seen=None, **methods):
    declared, members = SETS[kind]
    members = np.array(members)

    def objective(x, data):
        if seen is not None:
            seen.append(x["d"].detach())
        return misfit(x["d"], data["A"], data["b"])

    data = drawn(A=(4, members[0].size), b=(4,))
    values = np.array(
        [misfit(members, A.numpy(), b.numpy()) for A, b in zip(*data.values(), strict=True)]
    )
    return system({"d": declared}, objective, **methods), data, members, values


def are_among(values, members):
    values, members = (np.reshape(x, (len(x), -1)) for x in (np.asarray(values), members))
    return (values[:, None] == members).all(2).any(1).all()


def assert_close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@every_set
def test_exhaustive_finds_the_optimum(kind):
    task, data, members, values = fitting(kind)
    found = unfold.solve(task, data, "exhaustive")
    assert are_among(found.variables["d"], members)
    assert_close(found.objective, values.min(1))


@pytest.mark.parametrize("name", ["greedy", "adam", "pso", "relax_round"])
@every_set
def test_results_are_members_and_good(kind, name):
    seen = []
    task, data, members, values = fitting(kind, seen)
    found = QUICK[name].solve(task, data)
    assert are_among(found.variables["d"], members) and found.feasible.all()
    assert (found.objective.numpy() <= np.quantile(values, 0.25, axis=1) + 1e-9).all()
    if name != "relax_round":
        assert are_among(torch.cat(seen), members)


@pytest.mark.parametrize("name", ["exhaustive", "greedy", "adam", "pso", "relax_round"])
def test_a_channel_does_not_depend_on_its_batch(name):
    task, data, _, _ = fitting("order")
    alone = QUICK[name].solve(task, {k: x[1:] for k, x in data.items()})
    assert torch.equal(alone.variables["d"], QUICK[name].solve(task, data).variables["d"][1:])


@pytest.mark.parametrize("name", QUICK)
def test_constraints_and_equalities_on_decisions_alone(name):
    task, data, members, values = fitting(
        "range",
        constraints=lambda x, data: 1e-9 * (x["d"][:, :1] + x["d"][:, 1:2] - 1),
        equalities=lambda x, data: x["d"][:, 2:3] - x["d"][:, 3:4],
    )
    allowed = (members[:, :2].sum(1) <= 1) & (members[:, 2] == members[:, 3])
    found = QUICK[name].solve(task, data)
    assert found.feasible.all() and are_among(found.variables["d"], members[allowed])
    if name in ("exhaustive", "classical", "upa"):
        assert_close(found.objective, values[:, allowed].min(1))


def test_greedy_adds_one_at_a_time():
    data = drawn(4, A=(5, 7), b=(5,))
    task = system({"d": unfold.Subset(7, (0, 3))}, lambda x, y: misfit(x["d"], y["A"], y["b"]))
    found = unfold.solve(task, data, "greedy")
    for A, b, objective in zip(data["A"].numpy(), data["b"].numpy(), found.objective, strict=True):
        way = [np.zeros(7)]
        for _ in range(3):
            trials = way[-1] + np.eye(7)[way[-1] == 0]
            way.append(trials[misfit(trials, A, b).argmin()])
        assert_close(objective, misfit(np.array(way), A, b).min())


@pytest.mark.parametrize("kind", ["levels", "order"])
def test_greedy_fills_one_place_after_another(kind):
    task, data, members, _ = fitting(kind)
    found = unfold.solve(task, data, "greedy").variables["d"]
    for A, b, result in zip(data["A"].numpy(), data["b"].numpy(), found, strict=True):
        now = list(members[0])
        for k in range(len(now)):
            trials = [[*now[:k], x, *now[k + 1 :]] for x in LEVELS]
            if kind == "order":
                trials = [[*now[:k], now[j], *now[k:j], *now[j + 1 :]] for j in range(k, len(now))]
            now = trials[misfit(np.array(trials), A, b).argmin()]
        assert np.array_equal(result, now)


def on_ports(**options):
    """Each antenna has its own weights, so they are not interchangeable."""
    array = unfold.Antennas(2, unfold.Ports(LINE), **options)
    return system({"bs": array}, lambda x, y: misfit(x["bs"][..., 0], y["A"], y["b"]))


def spaced(pairs):
    return np.array([(a[0], b[0]) for a, b in pairs if abs(a[0] - b[0]) >= 0.5])


def least_misfit(layouts, data):
    return [
        misfit(layouts, A.numpy(), b.numpy()).min() for A, b in zip(*data.values(), strict=True)
    ]


def test_exhaustive_tries_ports_in_every_order_unless_told():
    data = drawn(4, A=(3, 2), b=(3,))
    every, rising = (spaced(each(LINE, 2)) for each in (permutations, combinations))
    assert least_misfit(every, data) != least_misfit(rising, data)
    for solver, layouts in ((unfold.Exhaustive(), every), (unfold.Exhaustive(20, True), rising)):
        assert_close(solver.solve(on_ports(), data).objective, least_misfit(layouts, data))
    with pytest.raises(NotApplicableError, match=r"exhaustive\.interchangeable"):
        unfold.Exhaustive(len(every) - 1).solve(on_ports(), data)


def test_ports_keep_a_reach_and_a_step():
    data, layouts = drawn(A=(3, 2), b=(3,)), spaced(permutations(LINE, 2))
    near = layouts[(abs(layouts - [LINE[1][0], LINE[4][0]]) <= 0.25).all(1)]
    task = on_ports(start=[LINE[1], LINE[4]], reach=0.25)
    assert_close(unfold.solve(task, data, "exhaustive").objective, least_misfit(near, data))
    assert are_among(unfold.solve(task, data, "greedy").variables["bs"][..., 0], near)
    ways = np.array([x for x in product(layouts, repeat=2) if abs(x[0] - x[1]).max() <= 0.25])
    task, data = on_ports(slots=2, step=0.25), drawn(A=(3, 4), b=(3,))
    assert_close(unfold.solve(task, data, "exhaustive").objective, least_misfit(ways, data))
    for name in ("adam", "pso", "classical"):
        assert are_among(QUICK[name].solve(task, data).variables["bs"][..., 0], ways)


def test_greedy_may_take_the_port_of_an_antenna_that_is_not_placed():
    array = unfold.Antennas(2, unfold.Ports(LINE), start=[LINE[0], LINE[5]])
    task = system(
        {"bs": array}, lambda x, y: y["w"] ** 2 * (x["bs"][:, 1] - 3 * x["bs"][:, 0])[:, 0]
    )
    assert unfold.solve(task, drawn(w=()), "greedy").ports["bs"].tolist() == [[5, 0]] * 2


def sparse_fit():
    variables = {"on": unfold.Subset(4, 2), "c": unfold.Box(4, -30, 30)}
    return system(variables, lambda x, y: misfit(x["on"] * x["c"], y["A"], y["b"]))


@pytest.mark.parametrize("name", ["exhaustive", "greedy", "relax_round"])
def test_the_rest_is_optimised(name):
    data = drawn(A=(6, 4), b=(6,))
    found = QUICK[name].solve(sparse_fit(), data)
    for k, (A, b) in enumerate(zip(data["A"].numpy(), data["b"].numpy(), strict=True)):
        residuals = {x: np.linalg.lstsq(A[:, x], b)[1][0] for x in combinations(range(4), 2)}
        own = residuals[tuple(found.variables["on"][k].nonzero()[:, 0].tolist())]
        assert_close(found.objective[k], own, 1e-5)
        assert name != "exhaustive" or own == min(residuals.values())


def test_a_held_decision_stays_and_held_numbers_cost_no_budget():
    data, solver = drawn(A=(6, 4), b=(6,)), unfold.Exhaustive(budget=6)
    with pytest.raises(NotApplicableError, match=r"optimise 'c' .* exhaustive\.budget"):
        solver.solve(sparse_fit(), data)
    found = solver.solve(sparse_fit(), data, hold={"c": 1.0})
    members = np.array([x for x in product([0, 1], repeat=4) if sum(x) == 2])
    assert_close(found.objective, least_misfit(members, data))
    for name in ("exhaustive", "greedy", "relax_round"):
        with pytest.raises(NotApplicableError, match="needs a Choice"):
            QUICK[name].solve(sparse_fit(), data, hold=["on"])


def test_a_trial_with_all_switched_off_does_not_weaken_the_others():
    def objective(x, data):
        received = (data["H"] * x["on"][:, None]) @ x["W"]
        return 0.7 * x["on"].sum(1) - blocks.rate(blocks.sinr(received)).sum(1)

    task = system({"on": unfold.Choice(7, [0, 1]), "W": unfold.Ball((7, 2), 10**0.5)}, objective)
    data = {"H": torch.view_as_complex(drawn(H=(2, 7, 2))["H"] / 2**0.5)}
    found, other = (unfold.solve(task, data, name).objective for name in ("exhaustive", "upa"))
    assert (found <= other + 1e-6).all()


def test_further_passes_end_where_no_single_entry_helps():
    task, data, members, values = fitting("phases")
    found = unfold.Greedy(passes=4).solve(task, data)
    for own, objective, each in zip(found.variables["d"], found.objective, values, strict=True):
        assert_close(objective, each[(members != own.numpy()).sum(1) <= 1].min())


def serving():
    """A point serves one of three places. The best one pays off only after moving there."""
    places = torch.tensor([0.0, 0.9, -0.5], dtype=torch.float64)
    variables = {"at": unfold.Points(1, [-1], [1]), "whom": unfold.Subset(3, 1)}

    def objective(x, data):
        return (x["whom"] * ((x["at"][:, 0] - places).square() - data["pay"])).sum(1)

    return system(variables, objective), {
        "pay": torch.tensor([[0.1, 0.3, 0], [0.1, 0, 0.2]]).double()
    }


@pytest.mark.parametrize("name", ["exhaustive", "greedy", "relax_round"])
def test_continuous_positions_are_optimised_too(name):
    assert_close(QUICK[name].solve(*serving()).objective, [-0.3, -0.2], 1e-3)


def test_classical_decides_anew_as_the_layout_moves():
    def objective(x, data):
        at = x["at"][:, 0, 0]
        return (at - data["goal"]).square() + 0.1 * (at - x["side"][:, 0]).square()

    task = system({"at": unfold.Points(1, [-1], [1]), "side": unfold.Choice(1, [0, 1])}, objective)
    data = {"goal": torch.ones(1, dtype=torch.float64)}
    for start in (None, {"at": [[-0.5]], "side": [0]}):
        found = unfold.solve(task, data, "classical", start=start)
        assert found.variables["side"].item() == 1 and found.objective.item() < 1e-3


def test_relax_round_warns_where_the_objective_is_undefined_between_options():
    def objective(x, data):
        return misfit(x["d"], data["A"], data["b"]) + (x["d"].square() - 0.999).sqrt().sum(1)

    task = system({"d": unfold.Choice(4, [-1, 1])}, objective)
    with pytest.warns(UserWarning, match="between the options"):
        found = QUICK["relax_round"].solve(task, drawn(A=(3, 4), b=(3,)))
    assert (found.variables["d"].abs() == 1).all() and found.objective.isfinite().all()


@pytest.mark.filterwarnings("ignore:.*gradient")
def test_a_decision_used_as_an_index_is_refused_by_the_gradient_methods():
    data = drawn(cost=(5,))
    task = system(
        {"d": unfold.Subset(5, 1)}, lambda x, y: y["cost"].gather(1, x["d"].argmax(1, True))[:, 0]
    )
    for name in ("adam", "relax_round"):
        with pytest.raises(NotApplicableError, match="no gradient in 'd'"):
            QUICK[name].solve(task, data)
    for name in ("exhaustive", "greedy", "pso"):
        assert_close(QUICK[name].solve(task, data).objective, data["cost"].amin(1))


@pytest.mark.parametrize("counts", [(2, 2), (1, 3), (0, 5), (0, 0), (5, 5)])
def test_the_capped_simplex_projection_is_the_nearest_point(counts, rng):
    targets = np.vstack([2 * rng.normal(size=(4, 5)), np.ones(5), np.zeros(5)])
    found = CappedSimplices(5, *counts).confine(torch.from_numpy(targets)[:, :, None])[:, :, 0]
    sums = {"type": "ineq", "fun": lambda x: [x.sum() - counts[0], counts[1] - x.sum()]}
    for y, own in zip(targets, found, strict=True):
        options = {"bounds": [(0, 1)] * 5, "constraints": sums, "tol": 1e-12}
        assert_close(own, minimize(lambda x, y=y: ((x - y) ** 2).sum(), 0 * y, **options).x, 1e-4)


def test_relaxed_orders_are_nearly_doubly_stochastic(rng):
    targets = torch.from_numpy(np.eye(5) / 2 + 0.1 * rng.normal(size=(9, 5, 5))).view(9, 25, 1)
    found = DoublyStochastic(5).confine(targets).view(9, 5, 5)
    assert (found >= 0).all()
    assert_close(found.sum(2), 1)
    assert_close(found.sum(1), 1, 1e-2)


def flight():
    variables = {
        "way": unfold.Path(5, [-2, -2], [2, 2], 0.8, first=[-1, 0], last=[1, 0]),
        "bs": unfold.Antennas(2, unfold.Panel(2, 2), slots=5, step=0.2),
    }

    def objective(x, data):  # all are drawn to one place, against their step and spacing
        goal = data["goal"][:, None]
        return (x["way"] - goal).square().sum((1, 2)) + (
            x["bs"] - x["way"][:, :, None] / 2
        ).square().sum((1, 2, 3))

    return system(variables, objective), {"goal": torch.tensor([[0.0, 2], [1, -2]]).double()}


@pytest.mark.parametrize("name", ["classical", "adam", "pso"])
def test_paths_and_slots_move_and_keep_step_and_spacing(name):
    fixed, found = (QUICK[each].solve(*flight()) for each in ("upa", name))
    way, bs = found.variables["way"], found.variables["bs"]
    assert (found.objective < 0.8 * fixed.objective).all() and found.feasible.all()
    assert way[:, [0, -1]].tolist() == [[[-1, 0], [1, 0]]] * 2
    assert way.diff(dim=1).norm(dim=2).max() <= 0.8 + 1e-9
    assert bs.diff(dim=1).norm(dim=3).max() <= 0.2 + 1e-9 and bs.abs().max() <= 1 + 1e-9
    assert bs.diff(dim=2).norm(dim=3).min() >= 0.5 - 1e-9


def test_fixed_arrays_stand_in_every_slot_and_paths_stay_straight():
    found = unfold.solve(*flight(), "fpa").variables
    assert_close(found["way"][0], np.linspace([-1, 0], [1, 0], 5))
    assert_close(found["bs"][0], [[[-0.25, 0], [0.25, 0]]] * 5)


def one_user(region, **others):
    def objective(x, data):
        h = blocks.channel_matrix(data, tx=x["bs"])[:, 0]
        return -blocks.power_of((h * x.get("w", 1)).sum(1))

    channels = unfold.sample_channels(4, seed=2, users=1)
    return system({"bs": unfold.Antennas(2, region), **others}, objective), channels


def test_a_group_shares_its_ports():
    task, channels = one_user(unfold.Ports(LINE))
    found = unfold.solve(task, channels, "exhaustive", knowledge=unfold.Knowledge(unfold.Group(2)))
    layouts = torch.from_numpy(spaced(combinations(LINE, 2)))[:, :, None] * torch.eye(2)[0]
    values = torch.stack([task.objective({"bs": x.expand(4, 2, 2)}, channels) for x in layouts])
    assert_close(found.objective.view(2, 2).mean(1), values.view(-1, 2, 2).mean(2).amin(0))


@pytest.mark.parametrize("name", QUICK)
def test_in_a_group_each_channel_has_its_own_decisions(name):
    task, channels = one_user(unfold.Panel(2, 2), w=unfold.Phases(2, bits=1))
    knowledge = unfold.Knowledge(unfold.Group(2))
    if name in ("exhaustive", "greedy", "relax_round"):
        with pytest.raises(NotApplicableError, match="group, csi or band"):
            QUICK[name].solve(task, channels, knowledge=knowledge)
        return
    found = QUICK[name].solve(task, channels, knowledge=knowledge)
    bs = found.variables["bs"]
    values = [task.objective({"bs": bs, "w": torch.tensor([1, x])}, channels) for x in (1, -1)]
    assert torch.equal(bs[0], bs[1]) and found.feasible.all()
    assert_close(found.objective, torch.minimum(*values))


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (unfold.RelaxRound, {"roundings": -1}),
        (unfold.RelaxRound, {"starts": 0}),
        (unfold.Exhaustive, {"interchangeable": "yes"}),
        (unfold.Greedy, {"backend": "gpu"}),
    ],
)
def test_bad_settings_are_named(kind, settings):
    with pytest.raises(unfold.InputError, match=next(iter(settings))):
        kind(**settings)
