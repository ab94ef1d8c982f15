"""Problems with decisions as papers pose them, against closed forms and other solvers."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from test_decisions import responses

import unfold
from unfold import blocks


class Offloading(unfold.System):
    """`Latency`, with the offloading and the CPU's shares as variables."""

    higher_is_better = False

    def __init__(self, problem):
        self.problem = problem

    def variables(self):
        problem, users = self.problem, self.problem.num_tx
        decided = {"offload": unfold.Choice(users, [0, 1]), "cpu": unfold.Simplex(users)}
        return {"rx": unfold.Antennas(problem.num_rx, problem.panel), **decided}

    def objective(self, x, data):
        problem, bits = self.problem, data["task_bits"]
        H = blocks.channel_matrix(data["link"], rx=x["rx"])
        noise = torch.linalg.inv(H.mH @ H).diagonal(dim1=1, dim2=2).real
        upload = bits / (problem.bandwidth_hz * blocks.rate(problem.power / noise))
        server = bits * problem.server_cycles_per_bit / (problem.server_hz * (x["cpu"] + 1e-9))
        local = bits * problem.local_cycles_per_bit / data["local_hz"]
        at_home = local + problem.result_share * upload
        return (x["offload"] * (upload + server) + (1 - x["offload"]) * at_home).sum(1)


def test_latency_as_a_system_with_a_choice_reaches_what_the_shipped_problem_does():
    problem, link = unfold.Latency(6, 4), unfold.sample_channels(8, 6, users=4)
    shipped = unfold.solve(problem, link, "unfolded_search")
    ours = unfold.solve(
        Offloading(problem), {"link": link, **problem.extras(link)}, "unfolded_search"
    )
    assert (ours.metric / shipped.metric).mean() == pytest.approx(1, abs=0.02)
    assert 0 < ours.variables["offload"].mean() < 1


class RawBeams(unfold.System):
    """Three antennas serve two of six users. The rows of all others are 0."""

    def variables(self):
        return {"served": unfold.Subset(6, 2), "W": unfold.Ball((3, 6), 3.0)}

    def objective(self, x, data):
        return -blocks.rate(blocks.sinr((data["H"] * x["served"][:, :, None]) @ x["W"])).sum(1)


def test_beams_follow_users_who_are_not_served_at_the_start():
    H = responses(8, 18)["h"].view(8, 6, 3)
    pairs = H[:, list(itertools.combinations(range(6), 2))]
    gains = 1 / torch.linalg.inv(pairs @ pairs.mH).diagonal(dim1=2, dim2=3).real
    zero_forcing = blocks.rate(4.5 * gains).sum(2).amax(1)
    assert (unfold.solve(RawBeams(), {"H": H}).metric > zero_forcing).all()


class LookedUp(unfold.System):
    def variables(self):
        return {"level": unfold.Choice(16, range(3)), "x": unfold.Box(1, -5, 5)}

    def objective(self, x, data):
        cost = torch.from_numpy(np.array([2.0, 0.5, 1.0])[x["level"].numpy().astype(int)])
        return cost.mean(1) + (x["x"] - data["target"]).square()[:, 0]


def test_a_decision_may_be_looked_up_in_numpy():
    found = unfold.solve(LookedUp(), {"target": torch.ones(2, 1)}, backend="torch")
    assert found.objective.tolist() == pytest.approx([0.5, 0.5])


class Strict(unfold.System):
    def variables(self):
        return {"level": unfold.Choice(16, range(3))}

    def objective(self, x, data):
        if (x["level"] % 1 != 0).any():
            raise ValueError("no such level")
        return (x["level"] - data["target"]).square().mean(1)


def test_code_that_refuses_values_between_the_options_is_solved_with_a_warning():
    with pytest.warns(UserWarning, match=r"between the options of \['level'\] \(ValueError: no"):
        found = unfold.solve(Strict(), {"target": torch.full((2, 1), 1.25)}, backend="torch")
    assert found.objective.tolist() == pytest.approx([0.0625, 0.0625])


class Tariff(unfold.System):
    """Each level has a price from a table, which has no gradient."""

    def variables(self):
        return {"level": unfold.Choice(6, range(3)), "x": unfold.Box(1, -5, 5)}

    def objective(self, x, data):
        prices = (x["level"][:, :, None] == torch.arange(3)) * data["prices"]
        return prices.sum((1, 2)) + (x["x"] - 1).square()[:, 0] + 0.01 * x["level"].sum(1)


def test_a_term_without_a_gradient_is_not_taken_for_a_constant():
    prices = torch.rand(4, 6, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    least = (prices + 0.01 * torch.arange(3)).amin(2).sum(1)
    torch.testing.assert_close(unfold.solve(Tariff(), {"prices": prices}).objective, least)


class DecodingOrder(unfold.System):
    """The least power in watts with which five users each get an SINR of 1 in an uplink."""

    higher_is_better = False

    def variables(self):
        return {"order": unfold.Order(5), "power": unfold.Box(5, 0, 1)}

    def objective(self, x, data):
        return x["power"].sum(1)

    def constraints(self, x, data):
        heard = (x["order"] @ (x["power"] * data["gains"])[:, :, None])[:, :, 0]
        return 1 - heard / (1e-13 + heard.sum(1, keepdim=True) - heard.cumsum(1))


def test_the_strongest_user_is_decoded_first_however_far_the_gains_are_apart():
    gains = 10 ** np.random.default_rng(0).uniform(-11, -8, (6, 5))
    found = unfold.solve(DecodingOrder(), {"gains": gains}, history=True)
    least = (2.0 ** np.arange(5) * 1e-13 / np.sort(gains)).sum(1)
    np.testing.assert_allclose(found.metric, least, rtol=1e-4)
    assert (found.status == 0).all() and torch.equal(found.history.metric[:, -1], found.metric)


class AdmittedThree(unfold.System):
    """The least power for an SINR of 10 at three of seven users. The others' beams end at 0."""

    higher_is_better = False

    def variables(self):
        return {"admitted": unfold.Subset(7, 3), "W": unfold.Ball((4, 7), 3)}

    def objective(self, x, data):
        return blocks.power_of(x["W"]).sum((1, 2))

    def constraints(self, x, data):
        return 10 * x["admitted"] - blocks.sinr(data["H"] @ x["W"])


def least_power(H):
    """For H [..., users, antennas], by the fixed point of the dual uplink."""
    powers = np.zeros(H.shape[:-1])
    for _ in range(500):
        heard = np.eye(H.shape[-1]) + np.einsum("...ki,...k,...kj->...ij", H.conj(), powers, H)
        gains = np.einsum("...ki,...ij,...kj->...k", H, np.linalg.inv(heard), H.conj()).real
        powers = 10 * (1 - powers * gains) / gains
    return powers.sum(-1)


def test_a_user_whose_beam_is_0_is_admitted_where_that_saves_power():
    rng = np.random.default_rng(1)
    angles, metres = rng.uniform(-0.5, 0.5, (8, 7, 1)), rng.uniform(30, 200, (8, 7, 1))
    scattered = rng.normal(size=(8, 7, 4)) + 1j * rng.normal(size=(8, 7, 4))
    H = (np.exp(1j * np.pi * np.sin(angles) * np.arange(4)) + 0.2 * scattered) * 1e4 / metres**1.5
    least = least_power(H[:, list(itertools.combinations(range(7), 3))]).min(1)
    np.testing.assert_allclose(unfold.solve(AdmittedThree(), {"H": H}).objective, least, rtol=0.3)


class Knapsack(unfold.System):
    def variables(self):
        return {"on": unfold.Choice(100, [0, 1])}

    def objective(self, x, data):
        return -(x["on"] * data["worth"]).sum(1)

    def constraints(self, x, data):
        return (x["on"] * data["watts"]).sum(1, keepdim=True) - 0.015


def test_many_switches_under_one_budget_come_near_the_integer_optimum():
    worth, milliwatts = np.random.default_rng(0).random((2, 3, 100))
    found = unfold.solve(Knapsack(), {"worth": worth, "watts": 1e-3 * milliwatts})
    best = [
        -milp(-a, integrality=1, bounds=Bounds(0, 1), constraints=LinearConstraint(b, ub=15)).fun
        for a, b in zip(worth, milliwatts, strict=True)
    ]
    assert found.feasible.all()
    np.testing.assert_allclose(found.metric, best, rtol=0.01)
