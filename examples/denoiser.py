"""Train a small network through the solver: it cleans noisy path gains before antennas are placed.

python examples/denoiser.py [steps]
"""

import sys
from dataclasses import replace

import torch
from torch import Tensor, nn

import unfold

NOISE = 0.3  # of each estimated gain; a scattered path's own size is about 0.24
problem = unfold.Precoding(num_rx=4, num_tx=6, side=3)
solver = unfold.load_solver(problem, placement=False).requires_grad_(False)


class Denoiser(nn.Module):
    """Shrinks each gain by a factor that depends on its size and its share of the power."""

    def __init__(self) -> None:
        super().__init__()
        self.factor = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1)).double()

    def forward(self, channels: unfold.Channels) -> unfold.Channels:
        size = channels.gains.abs()
        features = torch.stack([size / NOISE, 3 * size / size.norm(dim=1, keepdim=True)], 2)
        return replace(channels, gains=channels.gains * 2 * self.factor(features)[..., 0].sigmoid())


def drawn(count: int, seed: int) -> tuple[unfold.Channels, unfold.Channels]:
    """True channels, and their estimates."""
    truth = unfold.sample_channels(count, seed=seed)
    return truth, replace(truth, gains=truth.gains + NOISE * torch.randn_like(truth.gains))


def rate(truth: unfold.Channels, seen: unfold.Channels, differentiable: bool = False) -> Tensor:
    """The true sum rate, at the layout that was chosen for `seen`."""
    positions = solver(problem, seen, differentiable=differentiable).positions
    link = unfold.Link(problem.channel_matrix(truth, positions), positions, {})
    return problem.metric(link, problem.update_resources(link, None))


torch.manual_seed(0)
denoiser, steps = Denoiser(), int(sys.argv[1]) if sys.argv[1:] else 150
truth, estimate = drawn(20_000, seed=0)
optimiser = torch.optim.Adam(denoiser.parameters(), 0.02)
for step in range(steps):
    true, noisy = drawn(256, seed=step + 1)
    cleaned = denoiser(noisy)
    # A few channels, near a jump of the result, have huge gradients. Each counts the same.
    cleaned.gains.register_hook(lambda slope: slope / (slope.norm(dim=1, keepdim=True) + 1e-12))
    optimiser.zero_grad()
    (-rate(true, cleaned, differentiable=True).mean()).backward()
    optimiser.step()

with torch.no_grad():
    plain = rate(truth, estimate)
    print(f"From the estimate: {plain.mean():.2f} bit/s/Hz")
    for name, seen in (("cleaned estimate", denoiser(estimate)), ("true channel", truth)):
        gain = rate(truth, seen) - plain
        print(f"From the {name}: {gain.mean():+.3f} +- {1.96 * gain.std() / len(gain) ** 0.5:.3f}")
