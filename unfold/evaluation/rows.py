"""What a row of a result table shows: its label, its value, and how much of it is feasible.

A figure or a table shows statistics of the feasible channels, and marks those that lack some.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from unfold.solvers.named import SOLVER_NAMES

Row = dict[str, Any]
USUAL_REFERENCE = "classical"

# A scheme that fails on most channels succeeds on the easy ones, and so would look the best.
LEAST_DRAWN_SHARE = 0.5


class Shown(NamedTuple):
    """A mean or a median, with the ends of its 95% interval."""

    centre: float
    low: float
    high: float
    share: float  # of the channels that are feasible; for a gain, under both schemes
    includes_infeasible: bool  # as in a row that an earlier release wrote

    @property
    def is_drawn(self) -> bool:
        """Whether a figure has it. A table has every value."""
        return math.isfinite(self.centre) and self.share >= LEAST_DRAWN_SHARE

    @property
    def mark(self) -> str:
        """What must stand beside the value; empty if all channels are feasible."""
        if not self.share < 1:
            return ""
        return percent(self.share) + "*" * self.includes_infeasible


def percent(share: float) -> str:
    """Never rounded up to 100%, nor down to 0."""
    return "<1%" if 0 < share < 0.01 else f"{math.floor(round(100 * share, 6))}%"


def percent_rounded_up(share: float) -> str:
    """For a share of failures, which must never look smaller than it is."""
    return f"{math.ceil(round(100 * share, 6))}%"


def explanation(values: Iterable[Shown]) -> str:
    """Of the marks that these values have; empty if they have none."""
    marked = [each for each in values if each.mark]
    text = "A percentage is the share of feasible channels, and its value is of those alone."
    if any(each.includes_infeasible for each in marked):
        text += " With *, the value includes the infeasible ones."
    return text if marked else ""


def footnote(values: list[Shown]) -> str:
    """For a figure of these values: what its marks mean, and why it lacks some. May be empty."""
    marks = explanation(each for each in values if each.is_drawn)
    if not any(each.share < LEAST_DRAWN_SHARE for each in values):
        return marks
    gaps = f"Results with under {LEAST_DRAWN_SHARE:.0%} of the channels feasible are left out."
    return f"{marks} {gaps}".strip()


def label_of(row: Row) -> str:
    """The scheme's. Where that is just a solver's name, a user may rename it in either column."""
    is_renamed = row.get("scheme") in SOLVER_NAMES and row["solver"] not in SOLVER_NAMES
    return str(row["solver"] if is_renamed else row.get("scheme") or row["solver"])


def reference_of(row: Row) -> str:
    """The label of the scheme that gains are over."""
    return str(row.get("reference") or USUAL_REFERENCE)


def metric_of(row: Row) -> Shown:
    """The mean or the median, as the row says."""
    share = row.get("feasible_share", 1.0)
    # Earlier releases wrote no feasible_mean, so it is read as empty.
    is_old = share > 0 and math.isnan(row.get("feasible_mean", math.nan))
    is_partial = share < 1 and not is_old
    if row["shown"] == "median":
        columns = "metric_median", "median_low", "median_high"
        if is_partial:
            columns = "feasible_median", "feasible_median_low", "feasible_median_high"
        centre, low, high = (row.get(column, math.nan) for column in columns)
    else:
        whose = "feasible" if is_partial else "metric"
        centre, width = (row.get(f"{whose}_{x}", math.nan) for x in ("mean", "ci95"))
        low, high = centre - width, centre + width
    return Shown(centre, low, high, share, is_old)


def gain_of(row: Row, rows: list[Row]) -> Shown:
    """The paired gain over the reference, which is among `rows`."""
    share = row.get("paired_share", math.nan)
    if is_old := math.isnan(share):  # earlier releases wrote no paired_share
        labels = label_of(row), reference_of(row)
        pair = [x for x in rows if x.get("value") == row.get("value") and label_of(x) in labels]
        share = min(each.get("feasible_share", 1.0) for each in pair)
    gain, width = row["gain_mean"], row["gain_ci95"]
    return Shown(gain, gain - width, gain + width, share, is_old)


def grouped(rows: list[Row], column: str) -> dict[Any, list[Row]]:
    """Rows by their value in `column`, in the order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.get(column), []).append(row)
    return groups


def by_scheme(rows: list[Row]) -> dict[str, list[Row]]:
    """Rows by their label, in the order of first appearance."""
    return grouped([row | {"label": label_of(row)} for row in rows], "label")
