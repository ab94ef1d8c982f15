"""Gradients through the channel model, the projection and the solver."""

from dataclasses import replace

import pytest
import torch

import unfold


def test_gradients_reach_positions_gains_and_angles():
    generator, problem = torch.Generator().manual_seed(0), unfold.Capacity(3, 3, 1)
    angles = 1 + torch.rand(4, 2, 3, dtype=torch.float64, generator=generator)
    gains = torch.randn(2, 3, dtype=torch.complex128, generator=generator)
    targets = 0.4 * torch.randn(2, 3, 2, dtype=torch.float64, generator=generator)

    def matrix(angles, gains, targets):
        points = unfold.project(targets, problem.panel)
        channels = unfold.Channels.from_angles(*angles, gains)
        return problem.channel_matrix(channels, {"rx": points, "tx": points})

    inputs = [x.requires_grad_() for x in (angles, gains, targets)]
    assert torch.autograd.gradcheck(matrix, inputs, fast_mode=True)


@pytest.mark.parametrize("placements", [0, 2])
@pytest.mark.parametrize(
    "problem",
    [unfold.Capacity(3, 3, 1), unfold.Precoding(3, 5, 1.5, shape="disc"), unfold.Latency(4, 2, 1)],
)
def test_the_solvers_positions_have_their_finite_differences(problem, placements, channels):
    solver, generator = (
        unfold.Unfolded(2, 2, placements=placements),
        torch.Generator().manual_seed(0),
    )
    channels = replace(channels[:3], extras=problem.extras(channels[:3]))
    towards = torch.randn(channels.gains.shape, dtype=torch.complex128, generator=generator)
    shift = torch.randn(solver.schedule.base.shape, dtype=torch.float64, generator=generator)

    def loss(amounts):
        weights = {"schedule.base": solver.schedule.base + amounts[1] * shift}
        moved = replace(channels, gains=channels.gains + amounts[0] * towards)
        solution = torch.func.functional_call(
            solver, weights, (problem, moved), {"differentiable": True}
        )
        return sum(x.sin().sum() for x in solution.positions.values())

    zero = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(zero), zero)
    expected = torch.stack([(loss(x) - loss(-x)) / 2e-7 for x in 1e-7 * torch.eye(2).double()])
    assert gradient[0].abs() > 1e-3
    torch.testing.assert_close(gradient, expected.detach(), rtol=1e-3, atol=1e-5)
