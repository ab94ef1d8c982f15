"""What can be said about a solver's knowledge."""

import math
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from typing import Any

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
from unfold.limits import MAX_MOVES
from unfold.pilots.estimators import require_method

_MOST_DB = 300.0
_FADING = ("statistical", "rician")
_OF_GIVEN_ERRORS = ("estimate", "angle_error_deg", "gain_error", "robust", "samples")
_OF_PILOTS = (
    *("moves", "pilot_snr_db", "estimator", "checkpoint"),
    *("phase_error_deg", "position_error", "move_share", "pilot_share"),
)


def _unused_keys(kind: str, beams: str) -> list[str]:
    """Those of a CSI that have no effect with this `kind` and `beams`."""
    if kind == "pilots":
        return list(_OF_GIVEN_ERRORS)
    return [x for x in _OF_PILOTS if x != "pilot_snr_db" or beams != "pilots"]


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
    """What the solver sees of a channel. Scores always come from the true one.

    Args:
        kind: "instantaneous"; "statistical", the angles and the gains' magnitudes, with uniform
            phases; "rician", each link's strongest path, with the others' gains CN(0, |g|^2); or
            "pilots", an estimate from noisy measurements at the layouts of `plan_pilots`.
        estimate: the channels that the solver sees, one for each true one.
        angle_error_deg: the standard deviation of a normal error in each zenith and azimuth.
        gain_error: each gain g has the error CN(0, gain_error^2 |g|^2). Without an `estimate`,
            one is drawn with both these errors.
        robust: optimise the mean over draws of these errors about the estimate.
        samples: draws per channel, of the fading or the errors.
        seed: with the channel as the solver sees it, fixes the draws.
        moves: the layouts at which pilots are measured.
        pilot_snr_db: of each measured entry of H, for a link of gain 1.
        estimator, checkpoint: the `method` and the `checkpoint` of `unfold.estimate`.
        beams: from what the beams and all else that is not shared are found: the true "channel",
            the "estimate", or fresh "pilots" at the final layout.
        phase_error_deg: the standard deviation of an unknown phase in each move and user.
        position_error: that of each coordinate at which pilots are measured, in wavelengths.
        move_share, pilot_share: the share of the coherence time that one move takes, and that the
            pilots at one layout take. A rate counts for the time that is left.
    """

    kind: str = "instantaneous"
    estimate: Channels | None = field(default=None, repr=False)
    angle_error_deg: float = 0.0
    gain_error: float = 0.0
    robust: bool = False
    samples: int = 128
    seed: int = 0
    moves: int = 8
    pilot_snr_db: float = 10.0
    estimator: str = "unfolded"
    checkpoint: str | PathLike[str] | None = None
    beams: str = "channel"
    phase_error_deg: float = 0.0
    position_error: float = 0.0
    move_share: float = 0.0
    pilot_share: float = 0.0

    def __post_init__(self) -> None:
        require_choice("csi.kind", self.kind, ("instantaneous", *_FADING, "pilots"))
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
        self._check_pilots()
        self._check_use()

    def __repr__(self) -> str:
        """Without the pilots' keys that are not set. A training is resumed by this text."""
        unset = [x.name for x in fields(self) if x.name in (*_OF_PILOTS, "beams")]
        unset = [name for name in unset if getattr(self, name) == getattr(CSI, name)]
        shown = (x.name for x in fields(self) if x.repr and x.name not in unset)
        return f"CSI({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def _check_pilots(self) -> None:
        require_count("csi.moves", self.moves, most=MAX_MOVES)
        require_number("csi.pilot_snr_db", self.pilot_snr_db, -_MOST_DB, _MOST_DB)
        require_method("csi.estimator", self.estimator, self.checkpoint)
        require_choice("csi.beams", self.beams, ("channel", "estimate", "pilots"))
        require_number("csi.phase_error_deg", self.phase_error_deg, 0, 180)
        require_number("csi.position_error", self.position_error, 0, 1)
        require_number("csi.move_share", self.move_share, 0, 1)
        require_number("csi.pilot_share", self.pilot_share, 0, 1)
        if self.data_share() <= 0:
            raise InputError(
                f"{self.moves} moves and their pilots take the whole coherence time. Lower "
                "csi.moves, csi.move_share or csi.pilot_share."
            )

    def _check_use(self) -> None:
        """Each key must have an effect with the others."""
        changed = [x.name for x in fields(self) if getattr(self, x.name) != x.default]
        idle = [x for x in changed if x in _unused_keys(self.kind, self.beams)]
        if self.has_pilots:
            advice = "csi.kind=pilots makes an estimate with errors of its own. Drop csi.{}."
        else:
            advice = "csi.{} is for pilots. Set csi.kind=pilots, or drop it."
        if idle:
            raise InputError(advice.format(idle[0].replace("estimate", "file")))
        if self.beams == "estimate" and (self.is_fading or self.knows_paths):
            raise InputError(
                "csi.beams=estimate needs an estimate of the gains. Set csi.kind=pilots, or "
                "csi.file or an error size with csi.kind=instantaneous."
            )

    def changed(self, **keys: Any) -> "CSI":
        """With these keys set. Another `kind` also resets the keys that it has no use for.

        To name the kind "instantaneous" asks for perfect knowledge, but for the other `keys`.
        """
        if keys.get("kind") == "instantaneous":
            return replace(CSI(seed=self.seed), **keys)
        if keys.get("kind") in _FADING and self.beams == "estimate":
            keys = {"beams": CSI.beams} | keys  # statistics give no estimate of the gains
        kind, beams = keys.get("kind", self.kind), keys.get("beams", self.beams)
        unused = _unused_keys(kind, beams) if kind != self.kind else ()
        return replace(self, **{name: getattr(CSI, name) for name in unused} | keys)

    def without_moves(self) -> "CSI":
        """For a layout that needs no pilots. Only its beams may, and they take them there."""
        if self.beams == "channel":
            return CSI()
        averaged_db = self.pilot_snr_db + 10 * math.log10(self._rounds_in_place)
        return CSI(seed=self.seed, pilot_snr_db=min(averaged_db, _MOST_DB), beams="pilots")

    @property
    def _rounds_in_place(self) -> int:
        """Fixed antennas get as many pilots for their beams as moving ones do."""
        return self.moves if self.beams == "estimate" else 1

    def data_share(self, is_measuring: bool = True, has_moved: bool = True) -> float:
        """The share of the coherence time that is left for data.

        A radio that `is_measuring` takes pilots for its layout, and not only for its beams. If its
        antennas have moved, they went to each measured layout, and then to the final one.
        """
        if not is_measuring:
            return 1 - self._rounds_in_place * self.pilot_share
        rounds, moves = self.moves + (self.beams == "pilots"), (self.moves + 1) * has_moved
        return 1 - moves * self.move_share - rounds * self.pilot_share

    @property
    def has_pilots(self) -> bool:
        """Whether the solver sees an estimate from pilots."""
        return self.kind == "pilots"

    @property
    def is_fading(self) -> bool:
        """Whether the solver knows only the statistics of some gains."""
        return self.kind in _FADING

    @property
    def has_errors(self) -> bool:
        """Whether an error size is set."""
        return bool(self.angle_error_deg or self.gain_error)

    @property
    def draws(self) -> int:
        """How many matrices stand for one channel."""
        uncertain = self.is_fading or (self.robust and self.has_errors)
        return self.samples if uncertain else 1

    @property
    def knows_paths(self) -> bool:
        """Whether the layout is chosen on the true channel."""
        return self.kind == "instantaneous" and self.estimate is None and not self.has_errors

    @property
    def is_perfect(self) -> bool:
        """Whether both the layout and the beams are."""
        return self.knows_paths and self.beams == "channel"


@dataclass(frozen=True)
class Band:
    """OFDM. Subcarrier s of S lies at f = (s - (S - 1) / 2) bandwidth_hz / S from the carrier.

    There, each gain is turned by exp(-2 pi j f delay). Each subcarrier has the power P and its own
    resources, [B, S, ...], and the metric is their mean. A system's sets say with `per` what they
    share.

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
