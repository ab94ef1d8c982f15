"""What can be set about training."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unfold.errors import (
    InputError,
    require_choice,
    require_count,
    require_device,
    require_flag,
    require_number,
    require_positive,
    require_range,
)


@dataclass(frozen=True)
class TrainerSettings:
    """How the schedule is optimised.

    Args:
        max_steps: Adam steps. With 0 the model is saved as it is.
        learning_rate: the first one; it falls to 0 along a cosine.
        noise: the standard deviation with which the raw coefficients are perturbed.
        validate_every: steps between validations, each of which also saves the run.
        validation_channels: channels of the problem as given, also solved by `classical`.
        progress_bar: whether to show one.
        accelerator: "cpu", "cuda" or "auto". Only the CPU has been tested.
        devices, num_nodes: processes on each machine, and machines. Several train by DDP.
        method: "evolution", or "backprop" through the penalty layers in PyTorch.
        parts: "all", or "sieve" for that alone, which sifts the tries of decisions.
    """

    max_steps: int = 300
    learning_rate: float = 0.025
    noise: float = 0.15
    validate_every: int = 100
    validation_channels: int = 512
    progress_bar: bool = True
    accelerator: str = "cpu"
    devices: int = 1
    num_nodes: int = 1
    method: str = "evolution"
    parts: str = "all"

    def __post_init__(self) -> None:
        require_count("trainer.max_steps", self.max_steps, 0)
        for name in ("validate_every", "validation_channels", "devices", "num_nodes"):
            require_count(f"trainer.{name}", getattr(self, name))
        for name in ("learning_rate", "noise"):
            require_positive(f"trainer.{name}", getattr(self, name))
        require_choice("trainer.method", self.method, ("evolution", "backprop"))
        require_choice("trainer.parts", self.parts, ("all", "sieve"))
        require_flag("trainer.progress_bar", self.progress_bar)
        require_device("trainer.accelerator", self.accelerator)


@dataclass(frozen=True)
class DataSettings:
    """What each step trains on: some scenarios of the problem as given, and some varied ones.

    Args:
        given_scenarios: scenarios per step with the problem's own sizes, panel and SNR.
        varied_scenarios: scenarios per step drawn from the ranges below.
        channels: fresh channels per scenario; each is solved twice.
        refiner_channels: how many of those also train the search's rounds; 0 for none.
        given_paths: paths in the given scenarios and in validation.
        antennas, users, side, paths: ranges [low, high].
        snr_db: a range; by default the problem's `training_snr_db`.
        held_out: the share of a user's own channels that is kept for validation.
        moves: a range, for an estimator. Its `snr_db` is that of the pilots.
    """

    given_scenarios: int = 2
    varied_scenarios: int = 6
    channels: int = 256
    refiner_channels: int = 32
    given_paths: int = 10
    antennas: Sequence[int] = (2, 16)
    users: Sequence[int] = (2, 8)
    side: Sequence[float] = (1.0, 8.0)
    paths: Sequence[int] = (3, 25)
    snr_db: Sequence[float] | None = None
    held_out: float = 0.2
    moves: Sequence[int] = (2, 16)

    def __post_init__(self) -> None:
        counts = ("given_scenarios", "varied_scenarios")
        if sum(require_count(f"data.{name}", getattr(self, name), 0) for name in counts) == 0:
            raise InputError("No scenario to train on. Set data.given_scenarios to 1 or more.")
        require_count("data.refiner_channels", self.refiner_channels, 0)
        for name in ("channels", "given_paths"):
            require_count(f"data.{name}", getattr(self, name))
        for name in ("antennas", "users", "paths", "moves"):
            require_range(f"data.{name}", getattr(self, name), require_count)
        require_number("data.held_out", self.held_out, 0.001, 0.999)
        require_range("data.side", self.side, require_positive)
        if self.snr_db is not None:
            require_range("data.snr_db", self.snr_db, require_number)


# Where these keys are not set, a model that jumps is fine-tuned in a few minutes.
FINE_TUNING: dict[str, dict[str, float]] = {
    "trainer": {"max_steps": 200, "learning_rate": 0.01, "validate_every": 50},
    "data": {"given_scenarios": 1, "varied_scenarios": 0, "refiner_channels": 0, "channels": 384},
}

# Likewise for an estimator.
ESTIMATOR: dict[str, dict[str, Any]] = {
    "trainer": {"max_steps": 500, "learning_rate": 0.002, "validation_channels": 256},
    "data": {"given_scenarios": 1, "varied_scenarios": 1, "channels": 64, "paths": [2, 25]},
}
