"""Choice, Subset, Order and coarse phases, against enumeration."""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold import blocks
from unfold.network.tries.bench import Bench
from unfold.network.tries.sieve import Sieve
from unfold.systems.choices import Successive
from unfold.training import DataSettings, TrainerSettings, train


def rows_with(size, counts):
    return [x for x in itertools.product((0.0, 1.0), repeat=size) if sum(x) in counts]


LEVELS = [0.1, -0.7, 1 / 3]
# Each declaration, with all its values as an independent listing gives them.
SETS = {
    "switches": (unfold.Choice(9, [0, 1]), list(itertools.product((0.0, 1.0), repeat=9))),
    "levels": (unfold.Choice((2, 3), LEVELS), list(itertools.product(LEVELS, repeat=6))),
    "phases": (unfold.Phases(4, bits=2), list(itertools.product((1, 1j, -1, -1j), repeat=4))),
    "subset": (unfold.Subset(10, 4), rows_with(10, [4])),
    "range": (unfold.Subset(9, (2, 5)), rows_with(9, range(2, 6))),
    "one-hot": (unfold.Subset((5, 3), 1), list(itertools.product(rows_with(3, [1]), repeat=5))),
    "order": (unfold.Order(6), [np.eye(6)[list(p)] for p in itertools.permutations(range(6))]),
}


def every_value(name):
    variable, values = SETS[name]
    return torch.from_numpy(np.array(values)).reshape(-1, *variable.form().shape)


def are_members(found, every):
    return (found.flatten(1)[:, None] == every.flatten(1)).all(2).any(1).all()


@pytest.mark.parametrize("name", SETS)
@given(seed=st.integers(0, 2**31), scale=st.sampled_from([0, 1e-3, 1, 3, 1e5]))
def test_the_projection_is_the_nearest_of_all_values(name, seed, scale):
    variable, generator = SETS[name][0], torch.Generator().manual_seed(seed)
    form, domain, every = variable.form(), variable.domain(), every_value(name)
    draws = 2 * torch.rand(4, form.elements, form.width, generator=generator).double() - 1
    nearest, targets = (form.declared(x) for x in (domain.confine(scale * draws), scale * draws))
    assert are_members(nearest, every) and are_members(
        form.declared(domain.scattered(draws)), every
    )
    least = (targets[:, None] - every).flatten(2).norm(dim=2).amin(1)
    torch.testing.assert_close((targets - nearest).flatten(1).norm(dim=1), least)


@pytest.mark.parametrize("name", SETS)
def test_the_moves_stay_in_the_set_and_reach_all_of_it(name):
    variable, every = SETS[name][0], every_value(name)
    form, domain = variable.form(), variable.domain()
    numbers = torch.arange(domain.moves_in(form.elements))
    reached, size = variable.checked_start()[None], 0
    while len(reached) > size:
        size, tries = len(reached), reached.repeat_interleave(len(numbers), 0)
        reached = torch.cat([reached, domain.moved(tries, numbers.repeat(size))])
        reached = torch.from_numpy(np.unique(reached.numpy(), axis=0))
    assert len(reached) == len(every) and are_members(form.declared(reached), every)
    assert are_members(every, form.declared(domain.all_values(form.elements // domain.group)))


@dataclass
class Puzzle(unfold.System):
    """|a x|^2 and a linear term, with many local optima. The gain `g` is continuous."""

    variable: object
    has_gain: bool = False

    def variables(self):
        return {"x": self.variable} | ({"g": unfold.Box(1, 0, 4)} if self.has_gain else {})

    def sample(self, count, generator):
        size = math.prod(self.variable.form().shape)
        return {"a": torch.randn(count, 3, size, generator=generator, dtype=torch.complex128)}

    def terms(self, x, data):
        mixed = (data["a"] * x.flatten(1)[:, None]).sum(2)
        return blocks.power_of(mixed[:, 0]) + mixed[:, 1].real.abs(), mixed[:, 2].real

    def objective(self, x, data):
        worth = self.terms(x["x"], data)[0]
        gain = x["g"][:, 0] if self.has_gain else 1
        return gain**2 / 2 - gain * worth.log1p() / 2


class Limited(Puzzle):
    def constraints(self, x, data):
        return 1e-9 * self.terms(x["x"], data)[1][:, None]  # as in watts


def enumerated(system, data, every):
    """The least objective, with the best gain log(1 + worth) / 2 in closed form."""
    least = []
    for a in data["a"]:
        worth, limit = system.terms(every, {"a": a[None]})
        best = worth[limit <= 0].max() if isinstance(system, Limited) else worth.max()
        gain = best.log1p() / 2 if system.has_gain else 1
        least.append(gain**2 / 2 - gain * best.log1p() / 2)
    return torch.stack(least)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("kind", "has_gain"), [(Puzzle, False), (Limited, True)])
def test_the_search_finds_what_enumeration_does(name, kind, has_gain):
    system, every = kind(SETS[name][0], has_gain), every_value(name)
    data = system.sample(6, torch.Generator().manual_seed(0))
    least = enumerated(system, data, every)
    one_pass = unfold.solve(system, data, backend="compiled")
    search = unfold.solve(system, data, "unfolded_search", backend="compiled", effort=0.5)
    for solution in one_pass, search:
        assert are_members(solution.variables["x"], every) and (solution.status == 0).all()
        assert torch.equal(solution.objective, system.objective(solution.variables, data))
    torch.testing.assert_close(search.objective, least, rtol=1e-5, atol=0)
    assert one_pass.objective.mean() < 0.9 * least.mean()


def test_pytorch_does_as_well_and_no_result_depends_on_its_batch_mates():
    system = Limited(SETS["subset"][0], has_gain=True)
    data = system.sample(4, torch.Generator().manual_seed(1))
    least = enumerated(system, data, every_value("subset"))
    plain = unfold.solve(system, data, backend="torch")
    assert plain.feasible.all() and plain.objective.mean() < 0.9 * least.mean()
    together, alone = unfold.solve(system, data), unfold.solve(system, {"a": data["a"][2:3]})
    assert torch.equal(together.variables["x"][2:3], alone.variables["x"])


@dataclass
class Surface(unfold.System):
    size: int
    bits: int = 1

    def variables(self):
        return {"phases": unfold.Phases(self.size, bits=self.bits)}

    def objective(self, x, data):
        return -blocks.power_of((data["h"] * x["phases"]).sum(1))


def responses(count, size):
    generator = torch.Generator().manual_seed(0)
    return {"h": torch.randn(count, size, generator=generator, dtype=torch.complex128)}


def test_256_one_bit_phases_come_near_the_exact_optimum_in_as_many_tries_as_32(monkeypatch):
    ran, tries = Bench._ran, {32: 0, 256: 0}

    def counting(self, values, *others):
        tries[values["phases"].shape[2]] += values["phases"].shape[1]
        return ran(self, values, *others)

    monkeypatch.setattr(Bench, "_ran", counting)
    unfold.solve(Surface(32), responses(4, 32))
    h = responses(4, 256)["h"]
    found = unfold.solve(Surface(256), {"h": h})
    # The best signs are those of Re(h e^(-j angle)), which change only where one h is across.
    angles = h.angle() + math.pi / 2 + 1e-9
    signs = (h[:, None] * torch.exp(-1j * angles)[:, :, None]).real.sign()
    best = blocks.power_of((signs * h[:, None]).sum(2)).amax(1)
    assert (found.metric > 0.99 * best).all() and (found.metric <= best * (1 + 1e-12)).all()
    assert tries[256] == tries[32] > 0


class OnlyAtOptions(Surface):
    def objective(self, x, data):
        off = blocks.power_of(x["phases"].square() - 1).sum(1)
        return super().objective(x, data).where(off == 0, torch.nan)


def test_code_that_is_undefined_between_the_options_is_solved_without_a_warning():
    data = responses(4, 16)
    with warnings.catch_warnings(action="error"):
        found = unfold.solve(OnlyAtOptions(16), data, "unfolded_search", effort=0.5)
    signs = torch.tensor(list(itertools.product((1, -1), repeat=16))).to(torch.complex128)
    torch.testing.assert_close(found.metric, blocks.power_of(data["h"] @ signs.T).amax(1))


class Timing(unfold.System):
    """Delays in seconds beside a carrier in hertz."""

    def variables(self):
        return {"delays": unfold.Choice(14, [0, 1e-9]), "carrier": unfold.Choice(1, [2.4e9, 28e9])}

    def objective(self, x, data):
        return (1e9 * x["delays"] - data["wanted"]).square().sum(1) + x["carrier"][:, 0] / 1e9


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_decisions_of_very_different_sizes_all_move(backend):
    solution = unfold.solve(Timing(), {"wanted": torch.arange(14.0)[None] % 2}, backend=backend)
    assert solution.objective.item() == pytest.approx(2.4)


def test_a_start_and_a_held_value_become_the_very_options():
    system = Puzzle(SETS["levels"][0], has_gain=True)
    data = system.sample(3, torch.Generator().manual_seed(0))
    held = unfold.solve(system, data, hold={"x": np.float32(0.1)})
    assert (held.variables["x"] == 0.1).all() and held.feasible.all()
    assert (unfold.solve(system, data, hold={"g": 2}).variables["g"] == 2).all()
    with pytest.warns(UserWarning, match="held value of 'x' lies outside"):
        assert not unfold.solve(system, data, hold={"x": 0.2}).feasible.any()
    best = unfold.solve(system, data, "unfolded_search", effort=0.5)
    again = unfold.solve(system, data, start={k: x.float() for k, x in best.variables.items()})
    assert torch.equal(again.variables["x"], best.variables["x"])


def test_the_starts_are_the_first_option_ones_in_turn_and_the_identity():
    def start(variable):
        return variable.form().declared(variable.checked_start()).tolist()

    assert start(unfold.Choice(2, [3, 1])) == [3, 3]
    assert start(unfold.Phases(2, bits=3)) == [1, 1]
    assert start(unfold.Subset((3, 3), 2)) == [[1, 1, 0], [1, 0, 1], [0, 1, 1]]
    assert start(unfold.Order(2)) == [[1, 0], [0, 1]]


class Budget(unfold.System):
    def variables(self):
        return {"on": unfold.Choice(4, [0, 1])}

    def objective(self, x, data):
        return -x["on"].sum(1)

    def constraints(self, x, data):
        return ((x["on"] > 0.5) * data["watts"]).sum(1, keepdim=True) - data["budget"]


@pytest.mark.parametrize(("excess", "is_met"), [(1e-7, True), (1e-5, False)])
def test_a_constraint_is_met_to_a_millionth_of_one_change_of_option(excess, is_met):
    watts = torch.full((1, 4), 1e-9, dtype=torch.float64)
    data = {"watts": watts, "budget": watts[:, :1] * (4 - excess)}
    assert unfold.solve(Budget(), data, hold={"on": 1}).feasible.item() == is_met


@pytest.mark.parametrize(("budget", "is_met"), [(1e-14, False), (0.3e-12, True)])
def test_a_strong_interferer_that_is_off_does_not_loosen_a_limit(budget, is_met):
    data = {"watts": np.array([[1e-5, 0.1e-12, 0.2e-12, 1e-12]]), "budget": np.array([[budget]])}
    assert unfold.solve(Budget(), data, hold={"on": [0, 1, 1, 0]}).feasible.item() == is_met


class Forgetful(Budget):
    def variables(self):
        return super().variables() | {"spare": unfold.Subset(3, 1)}


def test_a_decision_that_is_never_used_gets_a_warning():
    data = {"watts": torch.ones(1, 4), "budget": torch.ones(1, 1)}
    with pytest.warns(UserWarning, match="decision 'spare' changed neither") as given:
        unfold.solve(Forgetful(), data, "greedy")
    assert len(given) == 1


class Branching(Budget):
    def objective(self, x, data):
        return -x["on"].sum(1) if data["watts"].sum() > 0 else x["on"].sum(1)


def test_code_with_decisions_that_cannot_be_compiled_is_named_by_its_own_line():
    with pytest.warns(UserWarning, match="cannot be compiled.* at test_decisions.py"):
        unfold.solve(Branching(), {"watts": torch.ones(1, 4), "budget": torch.ones(1, 1)})


class Served(unfold.System):
    """One antenna serves the best of three users."""

    def variables(self):
        return {"bs": unfold.Antennas(1, unfold.Panel(2, 0)), "user": unfold.Subset(3, 1)}

    def rates(self, bs, data):
        return blocks.rate(blocks.power_of(blocks.channel_matrix(data, tx=bs))[:, :, 0])

    def objective(self, x, data):
        return -(self.rates(x["bs"], data) * x["user"]).sum(1)


def test_a_group_shares_the_array_and_each_member_decides_for_itself():
    data, known = unfold.sample_channels(8, 3, users=3), unfold.Knowledge(unfold.Group(4))
    found = unfold.solve(Served(), data, "unfolded_search", knowledge=known, effort=0.5)
    places = torch.linspace(-1, 1, 201).double()
    rates = [Served().rates(torch.tensor([[x, 0]]).double(), data).amax(1) for x in places]
    best = torch.stack(rates).view(-1, 2, 4).mean(2).amax(0)
    assert (found.metric.view(2, 4).mean(1) > 0.98 * best).all()
    assert torch.equal(found.metric, Served().rates(found.variables["bs"], data).amax(1))


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (unfold.Choice(3, []), "at least one number"),
        (unfold.Choice(3, 2), "options must be a list"),
        (unfold.Choice(3, [0, math.nan]), "options holds NaN"),
        (unfold.Choice(2, [0, 1], [0, 2]), "start lies outside"),
        (unfold.Subset(3, 4), "last axis has 3 entries"),
        (unfold.Subset(3, (2, 1)), "smaller number first"),
        (unfold.Subset(3, 1.5), "whole number"),
        (unfold.Subset((), 1), "needs an axis"),
        (unfold.Order(0), "size must be"),
        (unfold.Order(2, [[1, 1], [0, 0]]), "start lies outside"),
        (unfold.Phases(3, bits=0), "bits must be"),
        (unfold.Phases(3, 2), "Write bits=2"),
        (unfold.Order(3, [2, 0, 1]), "permutation matrix"),
    ],
)
def test_a_bad_set_is_refused_by_its_name(variable, message):
    with pytest.raises(unfold.InputError, match=f"Variable 'x': .*{message}"):
        unfold.solve(Puzzle(variable), {"a": torch.ones(1, 3, 3)})


@pytest.mark.parametrize(
    "variable", [unfold.Choice(2, [5, 5]), unfold.Subset(2, 2), unfold.Order(1)]
)
def test_a_set_with_one_value_stays_there(variable):
    system = Puzzle(variable)
    found = unfold.solve(system, system.sample(1, torch.Generator()), "unfolded_search", effort=0.1)
    assert torch.equal(found.variables["x"][0], variable.form().declared(variable.checked_start()))


def test_training_the_sieve_changes_nothing_else(tmp_path):
    system = Successive(antennas=2, users=4)
    before, trainer = unfold.load_solver(system).state_dict(), {"progress_bar": False}
    trainer = TrainerSettings(2, validation_channels=1, parts="sieve", **trainer)
    train(system, tmp_path, trainer=trainer, data=DataSettings(1, 0, 4))
    after = unfold.load_solver(system, tmp_path).state_dict()
    changed = {name for name, x in before.items() if not torch.equal(x, after[name])}
    assert changed == set(Sieve().state_dict(prefix="sieve."))
    with pytest.raises(unfold.InputError, match="needs a system with decisions"):
        train(unfold.Capacity(2, 2), tmp_path / "other", trainer=trainer)
