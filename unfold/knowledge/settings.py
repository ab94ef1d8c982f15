"""What can be said about a solver's knowledge."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from unfold.channels.model import Channels
from unfold.errors import (
    InputError,
    require_choice,
    require_count,
    require_flag,
    require_number,
    require_positive,
)


@dataclass(frozen=True)
class Group:
    """Channels that share one layout. Each keeps its own resources.

    Args:
        size: each run of this many channels, or "all". By default those with the same value of
            the extra `group`, if there is one.
        aim: what is maximised over a group's qualities: their "mean", the "worst", or a quantile
            between 0 and 1.
    """

    size: int | str | None = None
    aim: str | float = "mean"

    def __post_init__(self) -> None:
        if self.size not in (None, "all"):
            require_count("group.size, unless it is all,", self.size)
        if isinstance(self.aim, str):
            require_choice("group.aim", self.aim, ("mean", "worst"))
        else:
            require_number("group.aim", self.aim, 0, 1)

    @property
    def quantile(self) -> float | None:
        """None for the mean."""
        return {"mean": None, "worst": 0.0}[self.aim] if isinstance(self.aim, str) else self.aim


@dataclass(frozen=True)
class CSI:
    """What the solver sees of a channel. Resources and scores always come from the true one.

    Args:
        kind: "instantaneous"; "statistical", the angles and the gains' magnitudes, with uniform
            phases; or "rician", each link's strongest path, with the others' gains CN(0, |g|^2).
        estimate: the channels that the solver sees, one for each true one.
        angle_error_deg: the standard deviation of a normal error in each zenith and azimuth.
        gain_error: each gain g has the error CN(0, gain_error^2 |g|^2). Without an `estimate`,
            one is drawn with both these errors.
        robust: optimise the mean over draws of these errors about the estimate.
        samples: draws per channel, of the fading or the errors.
        seed: with the channel as the solver sees it, fixes the draws.
    """

    kind: str = "instantaneous"
    estimate: Channels | None = field(default=None, repr=False)
    angle_error_deg: float = 0.0
    gain_error: float = 0.0
    robust: bool = False
    samples: int = 128
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("csi.kind", self.kind, ("instantaneous", "statistical", "rician"))
        require_number("csi.angle_error_deg", self.angle_error_deg, 0, 180)
        require_number("csi.gain_error", self.gain_error, 0, 100)
        require_flag("csi.robust", self.robust)
        require_count("csi.samples", self.samples, most=4096)
        require_count("csi.seed", self.seed, 0)
        if not isinstance(self.estimate, Channels | None):
            raise InputError("The estimate must be Channels. Read it with load_channels.")
        if self.estimate is not None and self.robust != self.has_errors:
            raise InputError(
                "With an estimate, csi.robust and an error size go together: set "
                "csi.robust=true and csi.angle_error_deg or csi.gain_error, or none of them."
            )

    @property
    def has_errors(self) -> bool:
        """Whether an error size is set."""
        return bool(self.angle_error_deg or self.gain_error)

    @property
    def draws(self) -> int:
        """How many matrices stand for one channel."""
        uncertain = self.kind != "instantaneous" or (self.robust and self.has_errors)
        return self.samples if uncertain else 1

    @property
    def is_perfect(self) -> bool:
        """Whether the solver sees the true channel."""
        return self.kind == "instantaneous" and self.estimate is None and not self.has_errors


@dataclass(frozen=True)
class Band:
    """OFDM. Subcarrier s of S lies at f = (s - (S - 1) / 2) bandwidth_hz / S from the carrier.

    There, each gain is turned by exp(-2 pi j f delay). Each subcarrier has the power P and its own
    resources, [B, S, ...], and the metric is their mean.

    Args:
        carrier_hz: adds beam squint: at f, all lengths in wavelengths grow by 1 + f / carrier_hz.
    """

    subcarriers: int = 1
    bandwidth_hz: float | None = None
    carrier_hz: float | None = None

    def __post_init__(self) -> None:
        if require_count("band.subcarriers", self.subcarriers, most=4096) == 1:
            return
        if self.bandwidth_hz is None:
            raise InputError("Subcarriers need a bandwidth. Set band.bandwidth_hz, such as 20e6.")
        width = require_number("band.bandwidth_hz", self.bandwidth_hz, 0)
        if 0 < width < 1e3:
            raise InputError(f"band.bandwidth_hz is {width:g}, like MHz. Give it in Hz, as 20e6.")
        carrier = self.carrier_hz
        if carrier is not None and require_positive("band.carrier_hz", carrier) < width:
            raise InputError("band.carrier_hz is below the bandwidth. Give it in Hz, as 28e9.")


@dataclass(frozen=True)
class Knowledge:
    """By default, each channel is narrowband, known exactly, and has a layout of its own."""

    group: Group = Group()
    csi: CSI = CSI()
    band: Band = Band()

    def __post_init__(self) -> None:
        for name, kind in (("group", Group), ("csi", CSI), ("band", Band)):
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be an unfold.{kind.__name__}.")

    def select(self, rows: slice | Tensor) -> "Knowledge":
        """For some of the channels."""
        estimate = self.csi.estimate
        if estimate is None:
            return self
        return replace(self, csi=replace(self.csi, estimate=estimate[rows]))
