"""The labels and scales that a user chooses for the figures of a results folder."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter, StrMethodFormatter

from unfold.errors import InputError, naming_file, require_choice, warn
from unfold.evaluation.folder import PLOT
from unfold.evaluation.rows import Row
from unfold.files import write_text


@dataclass(frozen=True)
class Plot:
    """x is the swept setting, and y the metric, on whichever axis a figure has it.

    A label is plain text, and a scale "linear" or "log". None leaves the choice to the figure.
    """

    xlabel: str | None = None
    ylabel: str | None = None
    xscale: str | None = None
    yscale: str | None = None

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name.endswith("scale"):
                require_choice(f"plot.{name}", value, ("linear", "log"))
            elif isinstance(value, list | dict):
                raise InputError(f"plot.{name} must be text, not {value!r}. Put it in quotes.")

    @classmethod
    def of(cls, keys: Any) -> "Plot":
        """From a dictionary, or from None."""
        if not isinstance(keys, Mapping | None):
            raise InputError('plot must be a dictionary, such as {"ylabel": "Rate (bit/s/Hz)"}.')
        known = [each.name for each in fields(cls)]
        return cls(**{require_choice("plot key", key, known): x for key, x in (keys or {}).items()})

    @classmethod
    def stored_in(cls, folder: Path) -> "Plot":
        """What `store_in` wrote there."""
        if not (folder / PLOT).exists():
            return cls()
        with naming_file(folder / PLOT, "plot"):
            try:
                keys = json.loads((folder / PLOT).read_bytes())
            except ValueError:
                raise InputError("This is not JSON. Correct it, or delete it.") from None
            return cls.of(keys)

    def store_in(self, folder: Path) -> None:
        """So that the figures look the same when they are drawn again."""
        if self.given():
            write_text(folder / PLOT, json.dumps(self.given(), ensure_ascii=False, indent=1))
        else:
            (folder / PLOT).unlink(missing_ok=True)

    def updated(self, changes: "Plot") -> "Plot":
        """With those keys of `changes` that are set."""
        return replace(self, **changes.given())

    def given(self) -> dict[str, Any]:
        """The keys that are set."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def require_no_sweep_keys(self) -> None:
        """For the results of a single comparison."""
        for name in self.given().keys() & {"xlabel", "xscale"}:
            raise InputError(
                f"plot.{name} is for the axis of a sweep. Leave it out, or give the command a "
                "sweep.key."
            )


def can_be_logarithmic(least: float, key: str) -> bool:
    """Whether an axis with this least value can. If not, the user who asked for it is told."""
    if not least > 0:
        warn(f"plot.{key}=log needs numbers above 0, so that axis stays linear.")
    return least > 0


def label_metric(axes: Axes, plot: Plot, row: Row, is_across: bool = False) -> None:
    """Name and scale the metric's axis, which is y unless it `is_across`.

    By default, a heavy-tailed metric over a wide range gets a logarithmic one.
    """
    usual = row["metric_name"] if is_across else f"{row['shown']} {row['metric_name']}"
    axis = axes.xaxis if is_across else axes.yaxis
    axis.set_label_text(str(usual if plot.ylabel is None else plot.ylabel), parse_math=False)
    # Only the curves count. The ends of their intervals may lie below 0, and are then cut off.
    data = [np.asarray(line.get_xdata() if is_across else line.get_ydata()) for line in axes.lines]
    values = [x for each in data for x in each[np.isfinite(each)]]
    if not values or plot.yscale == "linear":
        return
    low, high = min(values), max(values)
    is_wide = row["shown"] == "median" and 0 < 4 * low < high
    if can_be_logarithmic(low, "yscale") if plot.yscale == "log" else is_wide:
        (axes.set_xscale if is_across else axes.set_yscale)("log")
        tick_plainly(axis, low, high)


def tick_plainly(axis: Axis, low: float, high: float) -> None:
    """For a logarithmic axis over these values, if it has too few powers of ten to be read."""
    if high < 100 * low:
        digits = (1, 2, 3, 5) if high < 20 * low else (1, 3)
        axis.set_major_locator(LogLocator(subs=digits) if high > 4 * low else AutoLocator())
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
