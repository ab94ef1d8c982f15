"""What a solver needs to know about a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from unfold.channels.model import Channels, as_tensor
from unfold.channels.propagation import Link, Positions, Propagation
from unfold.constants import SETTLED, SETTLING_ROUNDS
from unfold.errors import InputError, require_count, require_number
from unfold.geometry.layouts import start_layout
from unfold.geometry.reach import Reach
from unfold.geometry.region import Region
from unfold.geometry.settings import for_side, region_from
from unfold.limits import MAX_ANTENNAS
from unfold.problems.derivatives import Partials, Resources, by_autograd
from unfold.problems.shortcuts import Shortcuts


@dataclass
class Problem(ABC):
    """Minimise f(positions, X) over resources X and feasible antenna layouts.

    A subclass writes `objective`, and may set `moving` and write `update_resources`, `metric` and
    `constraints`. Channels of a batch must not affect each other. Noise power is 1.

    Args:
        num_rx: receive antennas M, or users if only "tx" moves.
        num_tx: transmit antennas N, or users if only "rx" moves.
        side: the panel's side A, or [width, height], in wavelengths. [width, 0] is a line.
        min_distance: D, in wavelengths.
        snr_db: P / sigma^2, in dB.
        user_spacing: users that share paths stand at (k * user_spacing, 0), in wavelengths.
        shape: "disc", of diameter `side`, or a polygon's corners [[x, z], ...].
        ports: [nx, nz] for an even grid from edge to edge, or the points [[x, z], ...].
        reach: how far each antenna may move from its place in the start, in wavelengths.

    `side`, `shape`, `ports` and `reach` may also be {"rx": ..., "tx": ...}.
    """

    num_rx: int = 6
    num_tx: int = 6
    side: float | Sequence[float] = 2.0
    min_distance: float = 0.5
    snr_db: float = 15.0
    user_spacing: float = field(default=0.5, kw_only=True)
    shape: Any = field(default=None, kw_only=True)
    ports: Any = field(default=None, kw_only=True)
    reach: Any = field(default=None, kw_only=True)

    moving: ClassVar[tuple[str, ...]] = ("rx", "tx")
    metric_name: ClassVar[str] = "metric"
    quality_name: ClassVar[str] = ""  # set it where `quality` is another scale than the metric's
    higher_is_better: ClassVar[bool] = True
    # True if one call of `update_resources` gives the optimum, which saves checking that it has.
    closed_form: ClassVar[bool] = False
    depends_on_snr: ClassVar[bool] = True  # on snr_db and the gains together, which is then checked
    training_snr_db: ClassVar[tuple[float, float]] = (0.0, 30.0)
    classical_rho: ClassVar[float] = 5.0  # in the objective's unit per squared wavelength
    # True if an infinite metric means that no X meets the demands, and not that something broke.
    may_be_unattainable: ClassVar[bool] = False
    # What ranks an antenna's points: "mse", "capacity", "first_user", "exact" or "auto".
    placement_model: ClassVar[str] = "auto"
    shortcuts_type: ClassVar[type[Shortcuts]] = Shortcuts

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # What was derived for a parent's objective would silently be wrong for a new one.
        if {"objective", "update_resources"} & vars(cls).keys():
            for name in {"closed_form", "placement_model", "shortcuts_type"} - vars(cls).keys():
                setattr(cls, name, vars(Problem)[name])

    def __post_init__(self) -> None:
        if self.moving not in (("rx",), ("tx",), ("rx", "tx")):
            raise InputError(
                f"moving must be ('rx',), ('tx',) or ('rx', 'tx'), not {self.moving!r}."
            )
        self.num_rx = require_count("num_rx", self.num_rx, most=MAX_ANTENNAS)
        self.num_tx = require_count("num_tx", self.num_tx, most=MAX_ANTENNAS)
        require_number("snr_db", self.snr_db, -200, 250)
        require_number("user_spacing", self.user_spacing, 0)
        self.reaches()
        self.start_layouts()

    @abstractmethod
    def objective(self, link: Link, resources: Resources) -> Tensor:
        """The real value [B] to minimise, differentiable in `link.H` and `link.positions`."""

    def update_resources(self, link: Link, previous: Resources | None) -> Resources:
        """The best X for this link, or one step towards it from `previous` (None at first)."""
        return {}

    def metric(self, link: Link, resources: Resources) -> Tensor:
        """The figure [B] that is reported and trained on; by default minus the objective."""
        value = self.objective(link, resources)
        return -value if self.higher_is_better else value

    def constraints(self, link: Link, resources: Resources) -> Tensor:
        """Real values [B, C], in any unit, that must be at most 0. They hold to 1e-6."""
        return link.H.real.new_empty(len(link.H), 0)

    def quality(self, metric: Tensor) -> Tensor:
        """The metric on the scale on which training and gains average it; higher is better."""
        return metric if self.higher_is_better else -metric

    def extras(self, channels: Channels) -> dict[str, Tensor]:
        """The data besides H that the objective finds in `link.extras`."""
        return dict(channels.extras)

    def varied(self, **changes: Any) -> Self:
        """The problem with other sizes, panel and SNR, for training. InputError skips them."""
        return replace(self, **changes)

    def partials(self, link: Link, resources: Resources) -> Partials:
        """The objective's derivatives at fixed X, by autograd."""
        return by_autograd(self.name, link, lambda moved: self.objective(moved, resources))

    def best_metric(self, link: Link, previous: Resources | None = None) -> Tensor:
        """The metric [B] at the best X."""
        if self.inherits("metric", "quality", "higher_is_better"):
            return self.shortcuts.best_metric(link, previous)
        return Shortcuts(self).best_metric(link, previous)

    def best_resources(self, link: Link, previous: Resources | None = None) -> Resources:
        """X after repeating `update_resources` until each channel's objective has settled."""
        resources = self.update_resources(link, previous)
        if self.closed_form or not resources:
            return resources
        value = self.objective(link, resources)
        unsettled = torch.ones_like(value, dtype=torch.bool)
        for _ in range(SETTLING_ROUNDS):
            updated = self.update_resources(link, resources)
            resources = {
                name: torch.where(unsettled.view(-1, *[1] * (new.ndim - 1)), new, resources[name])
                for name, new in updated.items()
            }
            value, before = self.objective(link, resources), value
            unsettled = unsettled & ((value - before).abs() > SETTLED * before.abs())
            if not unsettled.any():
                break
        return resources

    @property
    def shortcuts(self) -> Shortcuts:
        """Faster ways to what solvers need of this problem."""
        return self.shortcuts_type(self)

    def inherits(self, *names: str) -> bool:
        """Whether these members are still those that the shortcuts were derived for."""
        owner = next(kind for kind in type(self).__mro__ if "shortcuts_type" in vars(kind))
        return all(getattr(type(self), name) is getattr(owner, name) for name in names)

    @property
    def constrained(self) -> bool:
        """Whether there are `constraints`."""
        own: Callable[..., Tensor] = type(self).constraints
        return own is not Problem.constraints and callable(own)

    @property
    def name(self) -> str:
        """The name under which checkpoints know this problem."""
        return type(self).__name__.lower()

    @property
    def power(self) -> float:
        """P, relative to the noise."""
        return float(10 ** (self.snr_db / 10))

    @property
    def power_per_user(self) -> float:
        """P over the number of users: with the summed path power, a measure of the mean SNR."""
        return self.power / (self.num_users or 1)

    @property
    def num_users(self) -> int | None:
        """The size of the side that is users, if one is."""
        if len(self.moving) == 2:
            return None
        return self.num_tx if self.moving == ("rx",) else self.num_rx

    def count(self, side: str) -> int:
        """The number of antennas or users at "rx" or "tx"."""
        return self.num_rx if side == "rx" else self.num_tx

    @property
    def panel(self) -> Region:
        """The region of the first side that moves."""
        return self.region_of(self.moving[0])

    def region_of(self, side: str) -> Region:
        """Where the antennas of "rx" or "tx" may stand, whatever their reach."""
        shape, ports = (self._region_key(name, side) for name in ("shape", "ports"))
        return region_from(for_side("side", self.side, side), self.min_distance, shape, ports)

    def reaches(self) -> dict[str, float]:
        """The reach of each moving side that has one, in wavelengths."""
        given = {side: self._region_key("reach", side) for side in self.moving}
        return {s: require_number("reach", x, 0) for s, x in given.items() if x is not None}

    def _region_key(self, name: str, side: str) -> Any:
        """A subclass that has a member of this name means something of its own by it."""
        value, kinds = getattr(self, name), type(self).__mro__
        if value is None or any(name in vars(kind) for kind in kinds[: kinds.index(Problem)]):
            return None
        return for_side(name, value, side)

    def start_layouts(self) -> Positions:
        """A feasible layout [antennas, 2] for each moving side."""
        return {side: start_layout(self.count(side), self.region_of(side)) for side in self.moving}

    def propagate(self, channels: Channels) -> Propagation:
        """The channels as this problem's moving antennas see them."""
        users, extras = self.num_users, self.extras(channels)
        if channels.path_user is not None:
            self._check_users(channels.path_user)
        if users is None:
            return Propagation.between_panels(channels, extras)
        return Propagation.to_users(channels, self.moving[0], users, self.user_spacing, extras)

    def prepare(self, channels: Channels, start: Positions | None = None) -> Propagation:
        """`propagate`, with the regions. A reach counts from `start`, or the start layouts."""
        return self.with_regions(self.propagate(channels), start)

    def with_regions(self, propagation: Propagation, start: Positions | None) -> Propagation:
        """`propagation`, told where its antennas may stand."""
        regions = {side: self.region_of(side) for side in self.moving}
        for side, reach in self.reaches().items():
            anchors = (start or self.start_layouts())[side].to(propagation.core.device)
            regions[side] = Reach(regions[side], anchors.expand(len(propagation), -1, 2), reach)
        return replace(propagation, regions=regions)

    def channel_matrix(self, channels: Channels, positions: Mapping[str, Any]) -> Tensor:
        """H [B, num_rx, num_tx] at {side: [B, antennas, 2] or [antennas, 2]}, in wavelengths.

        Gradients reach the positions, and the gains and angles of the channels.
        """
        checked = self.checked_positions(positions, len(channels), channels.device)
        return self.propagate(channels).at(checked).link.H

    def checked_positions(self, given: Any, count: int, device: torch.device) -> Positions:
        """Layouts [count, antennas, 2] for each moving side, from one each or one for all."""
        if not isinstance(given, Mapping) or set(given) != set(self.moving):
            wanted = ", ".join(f"'{side}': ..." for side in self.moving)
            raise InputError(f"Positions must be given as {{{wanted}}}, for the sides that move.")
        positions = {}
        for side in self.moving:
            layouts, shape = as_tensor(f"{side}_positions", given[side]), (self.count(side), 2)
            if layouts.is_complex() or layouts.shape not in (shape, (1, *shape), (count, *shape)):
                raise InputError(
                    f"{side}_positions has shape {list(layouts.shape)}. Give real numbers of shape "
                    f"{[count, *shape]}, or {list(shape)} for all channels."
                )
            positions[side] = layouts.to(device).expand(count, *shape)
        return positions

    def _check_users(self, path_user: Tensor) -> None:
        counts = path_user.amax(1) + 1
        wrong = counts[counts != (self.num_users or 1)]
        if len(wrong) and self.num_users is None:
            raise InputError(
                f"The channels have {int(wrong[0])} users, but {self.name} is for one link. "
                "Make each user a channel, or choose a multi-user problem."
            )
        if len(wrong):
            key = "num_tx" if self.moving == ("rx",) else "num_rx"
            raise InputError(
                f"The channels have {int(wrong[0])} users, but {key} is {self.num_users}. "
                f"Set {key}={int(wrong[0])}."
            )
