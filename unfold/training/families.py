"""A task's family: the other sizes and the synthetic channels that training draws for it.

A System brings its own `sample` and `variation`. A Problem gets the same from the settings.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from unfold.channels.sampling import sample_channels
from unfold.errors import InputError
from unfold.files import plain
from unfold.model.members import naming_hidden_methods
from unfold.model.parts import Source
from unfold.model.system import System
from unfold.model.task import posed
from unfold.training.settings import DataSettings

_ATTEMPTS = 500
# Heights relative to the width. A few fixed shapes keep the search for packings cached.
_SHAPES, _SHAPE_SHARES = (1.0, 0.5, 0.0), (0.84, 0.08, 0.08)


class Family:
    """That of a Problem. With `has_file`, its channels are a user's."""

    # Variations come from a stock that is renewed slowly, since each may need code of its own.
    stock, steps_per_renewal = 24, 3
    fits_any_data = True  # a variation can take the channels of the task as given
    affords_classical = True  # in validation, without taking longer than the training

    def __init__(self, problem: Any, settings: DataSettings, has_file: bool) -> None:
        self.problem, self.settings, self.has_file = problem, settings, has_file

    def sample(self, count: int, rng: np.random.Generator) -> Source:
        """Channels for the task as given."""
        return sample_channels(count, self.settings.given_paths, seed_from(rng))

    def varied_sample(self, problem: Any, rng: np.random.Generator) -> Source:
        """Channels for a variation."""
        users, paths = problem.num_users, _whole(rng, self.settings.paths)
        own_paths = users is not None and rng.random() < 0.5
        # Real sites have a stronger line of sight and narrower angles than the paper's model.
        like_paper = rng.random() < 0.6
        return sample_channels(
            self.settings.channels,
            paths if own_paths else max(paths, users or 1),
            seed_from(rng),
            rician_factor=1.0 if like_paper else _log_uniform(rng, (0.1, 20)),
            angular_spread=1.0 if like_paper else rng.uniform(0.15, 1),
            full_gains=not own_paths and paths <= 12 and rng.random() < 0.1,
            users=users if own_paths else None,
        )

    def variation(self, rng: np.random.Generator) -> Any:
        """A task like the given one, at other sizes."""
        settings, moving = self.settings, self.problem.moving
        lowest_snr, highest_snr = settings.snr_db or self.problem.training_snr_db
        for _ in range(_ATTEMPTS):
            num_rx, num_tx = (
                _whole(rng, settings.antennas if side in moving else settings.users)
                for side in ("rx", "tx")
            )
            if len(moving) == 2 and rng.random() < 0.4:
                num_tx = num_rx
            width = _log_uniform(rng, settings.side)
            side = (width, width * rng.choice(_SHAPES, p=_SHAPE_SHARES))
            snr_db = rng.uniform(lowest_snr, highest_snr)
            spacing = self.problem.min_distance
            spacing *= _log_uniform(rng, (0.4, 2)) if rng.random() < 0.15 else 1
            sizes: dict[str, Any] = {"num_rx": num_rx, "num_tx": num_tx}
            if self.has_file:  # a file's users and their data cannot be varied
                sizes = {f"num_{each}": sizes[f"num_{each}"] for each in moving}
            if self.problem.shape is None and self.problem.ports is None:
                sizes |= {"side": side, "min_distance": spacing}
            try:
                return self.problem.varied(**sizes, snr_db=snr_db)
            except InputError as error:
                refusal = error
        raise InputError(f"The ranges under data give no valid problem. For example: {refusal}")


class _SystemFamily(Family):
    stock, steps_per_renewal = 60, 8
    fits_any_data = affords_classical = False

    def sample(self, count: int, rng: np.random.Generator) -> Source:
        return _drawn(self.problem, count, rng)

    def varied_sample(self, problem: Any, rng: np.random.Generator) -> Source:
        return _drawn(problem, self.settings.channels, rng)

    def variation(self, rng: np.random.Generator) -> Any:
        with naming_hidden_methods(self.problem):
            return self.problem.variation(torch.Generator().manual_seed(seed_from(rng)))


def _drawn(system: System, count: int, rng: np.random.Generator) -> Source:
    with naming_hidden_methods(system):
        data = system.sample(count, torch.Generator().manual_seed(seed_from(rng)))
    return posed(system, data).source


def family_of(problem: Any, settings: DataSettings, has_file: bool) -> Family:
    """Settings that can have no effect on it are refused."""
    if not isinstance(problem, System):
        return Family(problem, settings, has_file)
    for key in ("given_paths", "antennas", "users", "side", "paths", "snr_db"):
        if plain(getattr(settings, key)) != plain(getattr(DataSettings, key)):
            raise InputError(
                f"data.{key} is for a Problem. A system has sample() and variation() instead."
            )
    return _SystemFamily(problem, settings, has_file)


def seed_from(rng: np.random.Generator) -> int:
    """For another generator."""
    return int(rng.integers(2**63))


def _log_uniform(rng: np.random.Generator, bounds: Sequence[float]) -> float:
    return math.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1])))


def _whole(rng: np.random.Generator, bounds: Sequence[int]) -> int:
    """Uniform in the square root, since small sizes differ more from each other than large."""
    return min(int(rng.uniform(bounds[0] ** 0.5, (bounds[1] + 1) ** 0.5) ** 2 + 1e-9), bounds[1])
