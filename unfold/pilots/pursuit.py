"""Orthogonal matching pursuit, on a grid or Newtonised.

Each round adds the wave that best explains the residual, and fits all gains again. The Newtonised
form (Mamandipoor, Ramasamy and Madhow, arXiv 1509.01942) also refines the directions off the grid.
A link is done once noise alone could have made the residual's highest peak.
"""

import torch
from torch import Tensor

from unfold.pilots.fitting import MOST_PATHS, TRUSTED_MOVE, Fit, no_paths, significance
from unfold.pilots.grid import Grid
from unfold.pilots.soundings import Paths, Soundings

_DENSITY = {False: 6.0, True: 2.3}  # of the grid, by whether both ends have an aperture
_NEWTON_STEPS = 3
# Of 0.8, 1, 1.25 and 1.55, this gives the best layouts on average. Weak pilots favour a lower one,
# and a strong line of sight a higher one.
_THRESHOLD = 1.25
_GAIN_VARIANCE = 0.2  # of a path, in a link of unit power. As a ridge it keeps close paths apart


def pursuit(soundings: Soundings, is_newtonised: bool) -> Paths:
    """The paths of each link, and at least one. Those that it does not need have the gain 0."""
    grid = Grid(soundings, _DENSITY[soundings.has_two_ends])
    found, counts = pursued(soundings, grid, _NEWTON_STEPS * is_newtonised, _THRESHOLD, fewest=1)
    is_taken = torch.arange(found.gains.shape[1], device=counts.device) < counts[:, None]
    return Paths(found.directions, found.gains * is_taken)


@torch.no_grad()
def pursued(
    soundings: Soundings, grid: Grid, steps: int, threshold: float, fewest: int
) -> tuple[Paths, Tensor]:
    """With `steps` of Newton in each round, while a peak's `significance` is above `threshold`.

    Also returns how many paths [n] each link took. After those comes the peak that it refused.
    """
    found = no_paths(soundings, max(1, min(MOST_PATHS, soundings.size // 2)))
    rows = torch.arange(len(soundings), device=soundings.values.device)
    counts = torch.zeros_like(rows)
    residual, directions = soundings.values, found.directions[:, :0]
    for count in range(1, found.gains.shape[1] + 1):
        direction, peak = grid.strongest(residual)
        found.directions[rows, count - 1] = direction
        found.gains[rows, count - 1] = peak / soundings.size
        if count > fewest:
            going = (significance(soundings, peak) > threshold).nonzero()[:, 0]
            if len(going) == 0:
                break
            soundings, grid = soundings.select(going), grid.select(going)
            rows, directions, direction = rows[going], directions[going], direction[going]
        directions = torch.cat([directions, direction[:, None]], 1)
        for _ in range(steps):
            step = Fit(soundings, directions, _GAIN_VARIANCE).joint_step(TRUSTED_MOVE)
            directions = soundings.visible(directions + step)
        fit = Fit(soundings, directions, _GAIN_VARIANCE)
        found.directions[rows, :count], found.gains[rows, :count] = directions, fit.gains
        residual, counts[rows] = fit.residual, count
    return found, counts
