"""The general form: the user declares variables, and writes the objective."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.model.members import overrides
from unfold.model.posing import pose
from unfold.model.task import Hold, Posing
from unfold.sets.declaration import Declaration

Values = dict[str, Tensor]  # each variable, [B, ...], in float64 or complex128


@dataclass
class System(ABC):
    """Minimise f(x, data) over x, each in its set, with constraints <= 0 and equalities = 0.

    A subclass writes `variables` and `objective`, and `sample` for training and the commands. Its
    fields are its settings. `data` is Channels, or a dictionary of tensors [B, ...] or Channels.
    Channels of a batch must not affect each other.
    """

    metric_name: ClassVar[str] = "metric"
    quality_name: ClassVar[str] = ""  # set it where `quality` is another scale than the metric's
    higher_is_better: ClassVar[bool] = True
    classical_rho: ClassVar[float] = 0.03  # in the objective's spread per squared wavelength
    # The ends of links that lie on a surface, such as ("feed.rx", "users.tx"). The commands turn
    # and pattern all other ends, as channels.tx and channels.rx say.
    surface_ends: ClassVar[tuple[str, ...] | None] = None
    # The arguments of `Unfolded` that the general model has.
    network_shape: ClassVar[dict[str, int]] = {
        "layers": 1,
        "steps": 8,
        "hidden": 16,
        "refiner_layers": 3,
        "placements": 12,
        "points": 10,
    }

    @abstractmethod
    def variables(self) -> dict[str, Declaration]:
        """Each name's set: such as Antennas, Path, Ball, Phases, Box, Simplex or Choice."""

    @abstractmethod
    def objective(self, x: Values, data: Any) -> Tensor:
        """The real value [B] to minimise. Its scale does not matter."""

    def constraints(self, x: Values, data: Any) -> Tensor:
        """Real values [B, C], each in any unit, that must be at most 0.

        One is met to 1e-6 in its unit, and to 1e-6 of what it changes by when the variables move.
        """
        like = next(iter(x.values())).real
        return like.new_empty(len(like), 0)

    def equalities(self, x: Values, data: Any) -> Tensor:
        """Real values [B, E], each in any unit, that must be 0. They are met as constraints are."""
        return System.constraints(self, x, data)

    def sample(self, count: int, generator: torch.Generator) -> Any:
        """The `data` of `count` channels, drawn with `generator`."""
        raise InputError(
            f"{type(self).__name__} cannot draw its data. Write sample(self, count, generator), "
            "or give channels.file."
        )

    def resources(self, x: Values, data: Any) -> dict[str, Tensor]:
        """Derived tensors [B, ...] to report, such as the precoder as sent."""
        return {}

    def metric(self, x: Values, data: Any) -> Tensor:
        """The figure [B] that is reported and trained on; by default minus the objective.

        No solver chooses by it, so it may score on data that the objective must not know.
        """
        value = self.objective(x, data)
        return -value if self.higher_is_better else value

    def quality(self, metric: Tensor) -> Tensor:
        """The metric on the scale on which training and gains average it; higher is better."""
        return metric if self.higher_is_better else -metric

    def from_links(self, channels: Any) -> Any:
        """The `data` that a file of channels stands for; by default those Channels themselves."""
        return channels

    def result_note(self, solution: Any) -> str:
        """What a table must say about this `Solution`; by default nothing."""
        return ""

    def draw_scene(self, axes: Any, x: Values, data: Any) -> None:
        """Draw a solution on Matplotlib `axes`, in any unit. `x` and `data` hold one channel.

        If a subclass writes this, `evaluate` calls it for each scheme, and saves scene.png.
        """
        raise InputError(f"{type(self).__name__} has no scene. Write draw_scene(axes, x, data).")

    def variation(self, generator: torch.Generator) -> "System":
        """A system like this one at other sizes, for training to generalise over.

        By default itself.
        """
        return self

    @property
    def name(self) -> str:
        """The name under which checkpoints know this system."""
        return type(self).__name__.lower()

    @name.setter
    def name(self, _: Any) -> None:
        raise InputError("A system's name comes from its class. Rename the field 'name'.")

    def posed(self, data: Any, start: Any = None, hold: Hold | None = None) -> Posing:
        """On this data, as the solvers take it."""
        optional = "constraints", "equalities", "metric", "quality"
        written = {name for name in optional if overrides(self, System, name)}
        return pose(self, written, data, start, hold)
