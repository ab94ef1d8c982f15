"""The statistics of a comparison, as rows of its CSV files."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from unfold.errors import warn
from unfold.evaluation.scoring import Comparison, Timed
from unfold.geometry.pockets import count_regions
from unfold.model.model import Model
from unfold.solvers.solution import Solution, Status
from unfold.statistics import mean_and_interval, median_and_interval

REFERENCE = "classical"
Row = dict[str, Any]
_MANY = 0.1  # of the channels

_STATISTICS = (
    *("metric_mean", "metric_ci95", "metric_median", "median_low", "median_high"),
    *("gain_mean", "gain_ci95", "feasible_share", "done_share", "residual_mean", "residual_max"),
    *("iterations_mean", "seconds_per_channel"),
)


def _description(model: Model) -> Row:
    """A metric with a quality scale of its own is heavy-tailed, and its mean would mislead."""
    return {
        "metric_name": model.task.metric_name,
        "shown": "median" if model.task.quality_name else "mean",
    }


def summarise(comparison: Comparison, runs: Mapping[str, Timed]) -> list[Row]:
    """The rows of summary.csv. Gains are paired, on the problem's quality scale."""
    model, channels = comparison.model, comparison.channels
    reference = runs[REFERENCE].solution if REFERENCE in runs else None
    shared = {"empty_links": int(channels.empty_links().sum()), **_description(model)}
    rows, units = [], comparison.units()
    for name, run in runs.items():
        values = _statistics(model, run, reference, units)
        row = {"solver": name, "channels": len(channels)} | dict(
            zip(_STATISTICS, values, strict=True)
        )
        rows.append(
            row | shared | _further(run, len(channels) if units is None else len(units.unique()))
        )
    return rows


def _further(run: Timed, groups: int) -> Row:
    solution, notes = run.solution, [run.note]
    if solution is not None and (undefined := int(solution.metric.isnan().sum())):
        notes.append(f"{undefined} channels have no metric, and are left out of its statistics")
    stationarity, unconverged = _convergence(solution)
    if unconverged > 0:
        notes.append(f"{_percent(unconverged)} of the channels have not converged (status 5)")
    violation, moved = (None, None) if solution is None else (solution.violation, solution.moved)
    return {
        "note": "; ".join(filter(None, notes)),
        "groups": groups,
        "violation_max": math.nan if violation is None else float(violation.nan_to_num(0).max()),
        "moved_mean": math.nan if moved is None else float(moved.nanmean()),
        "stationarity_median": stationarity,
        "unconverged_share": unconverged,
        **_of_pilots(solution),
    }


def _of_pilots(solution: Solution | None) -> Row:
    nmse, share = (None, None) if solution is None else (solution.nmse, solution.data_share)
    return {
        "nmse_db": math.nan if nmse is None else float(10 * nmse.nanmean().log10()),
        "data_share": math.nan if share is None else float(share.nanmean()),
    }


def _convergence(solution: Solution | None) -> tuple[float, float]:
    """The median stationarity, and the share of channels with status 5. NaN if not measured."""
    if solution is None or solution.stationarity is None or solution.stationarity.isnan().all():
        return math.nan, math.nan
    share = (solution.status == Status.NOT_CONVERGED).double().mean()
    return float(solution.stationarity.nanmedian()), float(share)


def _percent(share: float) -> str:
    return f"{math.ceil(round(100 * share, 6))}%"  # never rounded down to 0


def warn_of_unconverged(rows: list[Row]) -> None:
    """If many of a solver's channels have status 5, its figure is not that of the problem."""
    if late := [x for x in rows if x["unconverged_share"] > _MANY]:
        listed = ", ".join(f"{_percent(x['unconverged_share'])} for {x['solver']}" for x in late)
        warn(
            f"Many channels have not converged to a local optimum (status 5): {listed}. Those "
            "figures understate what the system can do; unfolded_search with its finish comes "
            "closest."
        )


def _defined(values: Tensor, units: Tensor | None) -> tuple[Tensor, Tensor | None]:
    kept = ~values.isnan()
    return values[kept], None if units is None else units[kept]


def _statistics(
    model: Model, run: Timed, reference: Solution | None, units: Tensor | None
) -> list[float]:
    solution, gain = run.solution, (math.nan, math.nan)
    if solution is None:
        return [math.nan] * len(_STATISTICS)
    if reference is not None:
        ours, theirs = (model.task.quality(each.metric) for each in (solution, reference))
        gain = mean_and_interval(*_defined(ours - theirs, units))
    return [
        *mean_and_interval(*_defined(solution.metric, units)),
        *median_and_interval(*_defined(solution.metric, units)),
        *gain,
        float(solution.feasible.double().mean()),
        float((solution.status == Status.DONE).double().mean()),
        float(solution.residual.mean()),
        float(solution.residual.max()),
        float(solution.iterations.double().mean()),
        run.seconds / len(solution.metric),
    ]


def convergence_rows(model: Model, solutions: Mapping[str, Solution]) -> list[Row]:
    """The rows of convergence.csv. A solver without a history has its result as iteration 0."""
    rows = []
    for name, solution in solutions.items():
        history = solution.history
        metrics = solution.metric[None] if history is None else history.metric.T
        residuals = solution.residual[None] if history is None else history.residual.T
        for iteration, (metric, residual) in enumerate(zip(metrics, residuals, strict=True)):
            row = {
                "solver": name,
                "iteration": iteration,
                "metric_mean": float(metric.nanmean()),
                "metric_median": float(metric.nanquantile(0.5)),
                "residual_mean": float(residual.mean()),
                "running_share": float((solution.iterations > iteration).double().mean()),
            }
            rows.append(row | _description(model))
    return rows


def region_rows(model: Model, solutions: Mapping[str, Solution]) -> list[Row]:
    """The rows of regions.csv. A channel counts by the antenna that has the most regions.

    With slots, an antenna counts once in each.
    """
    rows = []
    for name, solution in solutions.items():
        counts = np.hstack(
            [
                count_regions(x.flatten(0, -3), model.arrays()[side]).reshape(len(x), -1)
                for side, x in solution.positions.items()
            ]
        )
        rows += [
            {
                "solver": name,
                "regions": regions,
                "channel_share": float((counts.max(1) == regions).mean()),
                "antenna_share": float((counts == regions).mean()),
            }
            for regions in range(min(counts.min(), 1), counts.max() + 1)
        ]
    return rows


def shown_value(row: Row) -> tuple[float, float, float]:
    """The mean or the median, as the row says, and the ends of its 95% interval."""
    if row["shown"] == "median":
        return row["metric_median"], row["median_low"], row["median_high"]
    mean, interval = row["metric_mean"], row["metric_ci95"]
    return mean, mean - interval, mean + interval


def grouped(rows: list[Row], column: str) -> dict[Any, list[Row]]:
    """Rows by their value in `column`, in the order of first appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.get(column), []).append(row)
    return groups
