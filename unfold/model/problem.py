"""A problem on one link: one or two arrays, with H and its chain rule built in.

The user writes the objective and a rule for the resources. `posed` turns those into a `Model`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from inspect import getattr_static
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from unfold.channels.chunk import Positions
from unfold.channels.model import Channels, as_tensor
from unfold.channels.plausibility import check_snr
from unfold.channels.ports import are_known_at
from unfold.channels.propagation import Link, Propagation
from unfold.constants import SETTLED, SETTLING_ROUNDS
from unfold.errors import InputError, require_count, require_number, warn
from unfold.formats.points import with_files_read
from unfold.geometry.layouts import start_layout
from unfold.geometry.region import Region
from unfold.geometry.settings import for_side, region_from
from unfold.limits import MAX_ANTENNAS, require_result_size
from unfold.model.derivatives import Partials, Resources, by_autograd
from unfold.model.link_model import link_model
from unfold.model.members import is_shipped, naming_hidden_methods, overrides
from unfold.model.model import Model
from unfold.model.shortcuts import Shortcuts
from unfold.model.task import Hold, Posing, held_values
from unfold.sets.declaration import START_TOLERANCE
from unfold.tensors import chosen

_SAMPLED = 256  # channels from which the effective SNR is judged
_CHECKED_AT_ONCE = 256  # layouts, which bounds the memory for their pairs of antennas


class _OfTheModel:
    """A member of a problem that is the same member of its `Model`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, problem: Any, owner: type | None = None) -> Any:
        return self if problem is None else getattr(model_of(problem), self.name)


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
        ports: [nx, nz] for an even grid from edge to edge, the points [[x, z], ...], or their file.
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
    network_shape: ClassVar[dict[str, int]] = {}  # a new network has the defaults of `Unfolded`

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
        if isinstance(self.ports, str | PathLike | dict) and "ports" not in vars(type(self)):
            self.ports = with_files_read(self.ports)
        with naming_hidden_methods(self):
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
        """Real values [B, C], in any unit, that must be at most 0. See `Solution.feasible`."""
        return link.H.real.new_empty(len(link.H), 0)

    def quality(self, metric: Tensor) -> Tensor:
        """The metric on the scale on which training and gains average it; higher is better."""
        return metric if self.higher_is_better else -metric

    def partials(self, link: Link, resources: Resources) -> Partials:
        """The objective's derivatives at fixed X, by autograd."""
        return by_autograd(self.name, link, lambda moved: self.objective(moved, resources))

    def best_metric(self, link: Link, previous: Resources | None = None) -> Tensor:
        """The metric [B] at the best X."""
        faster = self.shortcuts.best_metric
        if faster and self.inherits("metric", "quality", "higher_is_better"):
            return faster(link)
        return self.metric(link, self.best_resources(link, previous))

    def best_resources(self, link: Link, previous: Resources | None = None) -> Resources:
        """X once it has `settled`, or a better one if the problem knows a way to it."""
        resources, improved = self.settled(link, previous), self.shortcuts.improved
        return improved(link, resources) if improved else resources

    def settled(self, link: Link, previous: Resources | None) -> Resources:
        """X after repeating `update_resources` until each channel's objective stands still."""
        resources = self.update_resources(link, previous)
        if self.closed_form or not resources:
            return resources
        value = self.objective(link, resources)
        next_round = self.shortcuts.settling_round or self._settling_round
        unsettled = torch.ones_like(value, dtype=torch.bool)
        for _ in range(SETTLING_ROUNDS):
            (updated, value), before = next_round(link, resources), value
            resources = {k: chosen(unsettled, x, resources[k]) for k, x in updated.items()}
            unsettled = unsettled & ((value - before).abs() > SETTLED * before.abs())
            if not unsettled.any():
                break
        return resources

    def _settling_round(self, link: Link, resources: Resources) -> tuple[Resources, Tensor]:
        updated = self.update_resources(link, resources)
        return updated, self.objective(link, updated)

    def extras(self, channels: Channels) -> dict[str, Tensor]:
        """The data besides H that the objective finds in `link.extras`."""
        return dict(channels.extras)

    def varied(self, **changes: Any) -> Self:
        """The problem with other sizes, panel and SNR, for training. InputError skips them."""
        return replace(self, **changes)

    def posed(self, channels: Channels, start: Any = None, hold: Hold | None = None) -> Posing:
        """On these channels, as the solvers take it."""
        if not isinstance(channels, Channels) or len(channels) == 0:
            raise InputError("channels must be non-empty Channels; see Channels.from_angles.")
        require_result_size(len(channels), max(self.num_rx, self.num_tx))
        self._check_fit(channels)
        held = held_values(hold, self.moving)
        given = getattr(start, "positions", start)
        if values := {side: x for side, x in held.items() if x is not None}:
            given = {**(given or self.start_layouts()), **values}
        if given is not None:
            given = self.checked_positions(given, len(channels), channels.device)
            self._check_inside(given, held)
        return Posing(model_of(self).holding(held), channels, given, start is not None)

    def _check_inside(self, layouts: Positions, held: Mapping[str, Any]) -> None:
        """Solvers repair a layout that is not feasible, and a held one must not move."""
        for side, given in layouts.items():
            region = self.region_of(side)
            pieces = given.detach().split(_CHECKED_AT_ONCE)
            if all(region.is_feasible(x, START_TOLERANCE).all() for x in pieces):
                continue
            if side in held:
                raise InputError(
                    f"The held {side} layout leaves its region, or breaks min_distance. Enlarge "
                    "the region or lower min_distance, so that it can stay where it is."
                )
            warn(f"The start of {side!r} breaks its region or min_distance, so it is repaired.")

    def _check_fit(self, channels: Channels) -> None:
        if channels.ports is not None:
            ports = torch.from_numpy(self.panel.outline.ports)
            if self.num_users is None or not len(ports) or not are_known_at(channels, ports):
                raise InputError(
                    "Channels given per port need a problem with users, and its ports among "
                    "theirs. Pass ports=channels.ports."
                )
        gains = channels.gains[:_SAMPLED].numpy(force=True)
        powers = np.square(np.abs(gains.reshape(len(gains), -1))).sum(1)
        if self.depends_on_snr and len(live := np.sort(powers[powers > 0])):
            check_snr(float(live[len(live) // 2]), self.snr_db)

    # These four, `extras` and `propagate` make a problem the `Reader` of its own model.

    def compact(self, side: str, layout: Callable[[int], Tensor]) -> Tensor:
        return layout(self.count(side))

    def saved_as(self, name: str) -> str:
        return f"{name}_positions"

    def are_known_at(self, channels: Channels, positions: Positions) -> bool:
        return all(are_known_at(channels, layouts) for layouts in positions.values())

    def entries_per_channel(self, channels: Channels) -> int:
        antennas = max(self.num_rx, self.num_tx)
        return antennas * max(antennas, *channels.gains.shape[1:])

    # Kept for programs that were written against a release, as are `author` and `is_shipped`.
    arrays, declared, jumping, holding = (_OfTheModel() for _ in range(4))
    prepare, with_regions, held_are_feasible = (_OfTheModel() for _ in range(3))

    @property
    def name(self) -> str:
        """The name under which checkpoints know this problem."""
        return type(self).__name__.lower()

    @property
    def author(self) -> Self:
        """The object whose methods the user has written."""
        return self

    @property
    def is_shipped(self) -> bool:
        """Whether it is one of ours, whose code needs no checking at each call."""
        return is_shipped(self)

    @property
    def constrained(self) -> bool:
        """Whether there are `constraints`."""
        return overrides(self, Problem, "constraints")

    @property
    def shortcuts(self) -> Shortcuts:
        """Faster ways to what solvers need of this problem."""
        return self.shortcuts_type(self)

    def inherits(self, *names: str) -> bool:
        """Whether these members are still those that the shortcuts were derived for."""
        owner = next(kind for kind in type(self).__mro__ if "shortcuts_type" in vars(kind))
        return all(getattr_static(self, x, None) is getattr_static(owner, x, None) for x in names)

    @property
    def suits_general_model(self) -> bool:
        """Whether it may lack a closed-form placement, and learned jumps can take its place."""
        is_plain = self.shortcuts_type is Shortcuts and not self.constrained
        return is_plain and self.placement_model in ("auto", "exact")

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


def model_of(problem: Problem) -> Model:
    """The record of a problem, with nothing held."""
    return link_model(problem, Problem)
