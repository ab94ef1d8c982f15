"""A decision that makes a matrix singular is the worst one, in every solver."""

import itertools

import pytest
import torch
from test_decisions import responses, rows_with

import unfold


class Inverting(unfold.System):
    """It is singular at its start, and has an infinite gradient in a switch that is off."""

    def variables(self):
        return {"on": unfold.Choice(5, [0, 1]), "power": unfold.Box(1, 0.1, 9)}

    def objective(self, x, data):
        H = data["H"] * x["on"].sqrt()[:, None]
        noise = torch.linalg.inv(H @ H.mH).diagonal(dim1=1, dim2=2).abs().sum(1)
        return noise / x["power"][:, 0] + x["power"][:, 0] + 0.4 * x["on"].sum(1)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_singular_tries_are_simply_the_worst(backend):
    H = responses(3, 10)["h"].view(3, 2, 5)
    solution = unfold.solve(Inverting(), {"H": H}, backend=backend)
    on = torch.tensor(rows_with(5, range(2, 6))).double()
    G = H[:, None] * on[:, None]
    noise = torch.linalg.inv(G @ G.mH).diagonal(dim1=2, dim2=3).real.sum(2)
    least = (2 * noise.sqrt() + 0.4 * on.sum(1)).amin(1)
    torch.testing.assert_close(solution.objective, least, rtol=1e-5, atol=0)


class Reciprocal(unfold.System):
    """At the singular option the inverse is infinite, and the objective would be lowest."""

    def __init__(self, inverse):
        self.inverse = inverse

    def variables(self):
        return {"on": unfold.Choice(1, [2, 0, 1])}

    def objective(self, x, data):
        return 1 / self.inverse((x["on"] * data["gain"])[:, :, None]).flatten()


@pytest.mark.filterwarnings("ignore:The compiled reciprocal disagreed")
@pytest.mark.parametrize("solver", ["unfolded", "exhaustive"])
@pytest.mark.parametrize(
    "inverse",
    [
        torch.linalg.inv,
        lambda A: torch.linalg.solve(A, torch.ones_like(A)),
        lambda A: torch.linalg.solve(A, torch.ones_like(A[:, 0])),
    ],
)
def test_a_singular_try_does_not_win_where_its_infinity_cancels(inverse, solver):
    solution = unfold.solve(Reciprocal(inverse), {"gain": torch.tensor([[3.0], [5.0]])}, solver)
    assert solution.objective.tolist() == pytest.approx([3, 5])


class ZeroForcing(unfold.System):
    """With fewer antennas than users the matrix is singular, but only up to rounding."""

    def __init__(self, inverse):
        self.inverse = inverse

    def variables(self):
        return {"on": unfold.Subset(6, (0, 5))}

    def objective(self, x, data):
        H = data["H"] * x["on"][:, None]
        powers = self.inverse(H @ H.mH).diagonal(dim1=1, dim2=2).real * data["noise"]
        return powers.sum(1) + 0.2 * x["on"].sum(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["unfolded", "exhaustive"])
@pytest.mark.parametrize(
    "inverse",
    [
        torch.linalg.inv,
        lambda A: torch.linalg.solve(A, torch.eye(3).to(A).expand_as(A)),
        lambda A: torch.cholesky_inverse(torch.linalg.cholesky(A)),
    ],
)
def test_fewer_antennas_than_users_never_win_however_far_the_gains_are_apart(inverse, solver):
    H, gains = responses(4, 18)["h"].view(4, 3, 6), torch.tensor([1, 1e-3, 1e-7]).double()
    subsets = [x for count in (3, 4, 5) for x in itertools.combinations(range(6), count)]
    costs = [torch.linalg.svdvals(H[:, :, x]).pow(-2).sum(1) + 0.2 * len(x) for x in subsets]
    data = {"H": H * gains[:, None], "noise": gains.square().expand(4, 3)}
    found = unfold.solve(ZeroForcing(inverse), data, solver)
    torch.testing.assert_close(found.objective, torch.stack(costs).amin(0))
