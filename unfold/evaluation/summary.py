"""The statistics of a comparison, as rows of its CSV files."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from unfold.errors import warn
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.placements import Solved
from unfold.evaluation.rows import Row, by_scheme, grouped, label_of, percent_rounded_up
from unfold.evaluation.scoring import Timed
from unfold.geometry.pockets import count_regions
from unfold.model.model import Model
from unfold.solvers.solution import Solution, Status
from unfold.statistics import mean_and_interval, median_and_interval

_MANY = 0.1  # of the channels
_MOST_CDF_POINTS = 500  # for one scheme

_OF_ALL = "metric_mean", "metric_ci95", "metric_median", "median_low", "median_high"
_OF_FEASIBLE = (
    *("feasible_mean", "feasible_ci95"),
    *("feasible_median", "feasible_median_low", "feasible_median_high"),
)
_OF_THE_RUN = (
    *("feasible_share", "done_share", "residual_mean", "residual_max", "iterations_mean"),
    "seconds_per_channel",
)


def metric_columns(model: Model) -> Row:
    """A metric with a quality scale of its own is heavy-tailed, and its mean would mislead."""
    return {
        "metric_name": model.task.metric_name,
        "shown": "median" if model.task.quality_name else "mean",
    }


def counted(solution: Solution) -> Tensor:
    """The channels [B] that figures and gains are of: feasible, and with a metric."""
    return solution.feasible & ~solution.metric.isnan()


def summarise(comparison: Comparison, runs: Mapping[str, Timed]) -> list[Row]:
    """The rows of summary.csv. Later columns stand behind earlier releases' ones."""
    model, channels = comparison.shared.model, comparison.shared.channels
    shared = {"empty_links": int(channels.empty_links().sum()), **metric_columns(model)}
    rows = []
    for label, run in runs.items():
        solver, solver_name, case = comparison.schemes[label]
        units = case.group_ids(solver)
        of_all, of_feasible = _metrics(run.solution, units)
        gain, width, paired_share = _gain(comparison, runs, label)
        row = {"solver": solver_name, "channels": len(channels)}
        row |= of_all | {"gain_mean": gain, "gain_ci95": width} | _of_the_run(run) | shared
        row |= _diagnostics(run, len(channels) if units is None else len(units.unique()))
        row |= {"scheme": label} | of_feasible
        rows.append(row | {"reference": comparison.reference or "", "paired_share": paired_share})
    return rows


def _metrics(solution: Solution | None, units: Tensor | None) -> tuple[Row, Row]:
    """The statistics of all channels that have a metric, and of the feasible ones among them."""
    if solution is None:
        return dict.fromkeys(_OF_ALL, math.nan), dict.fromkeys(_OF_FEASIBLE, math.nan)

    def statistics(columns: tuple[str, ...], kept: Tensor) -> Row:
        parts = solution.metric[kept], None if units is None else units[kept]
        values = *mean_and_interval(*parts), *median_and_interval(*parts)
        return dict(zip(columns, values, strict=True))

    has_metric = ~solution.metric.isnan()
    return statistics(_OF_ALL, has_metric), statistics(_OF_FEASIBLE, counted(solution))


def _gain(comparison: Comparison, runs: Mapping[str, Timed], label: str) -> tuple[float, ...]:
    """Over the reference, on the channels where both are feasible: mean, interval, their share."""
    ours, reference = runs[label].solution, comparison.reference
    if ours is None or reference is None or (theirs := runs[reference].solution) is None:
        return math.nan, math.nan, math.nan
    quality = comparison.shared.model.task.quality
    gains = quality(ours.metric) - quality(theirs.metric)
    both = counted(ours) & counted(theirs) & ~gains.isnan()
    pair = (comparison.schemes[name] for name in (label, reference))
    units = _joined(*(scheme.case.group_ids(scheme.solver) for scheme in pair))
    gain = mean_and_interval(gains[both], None if units is None else units[both])
    return *gain, float(both.double().mean())


def _joined(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """The smallest groups that split no group of either scheme, and so are independent."""
    if first is None or second is None:
        return second if first is None else first
    rows, columns = (x.unique(return_inverse=True)[1].numpy(force=True) for x in (first, second))
    count = len(rows)  # a node for each group of the first, then one for each of the second
    links = coo_array((np.ones(count), (rows, count + columns)), shape=(2 * count, 2 * count))
    return torch.tensor(connected_components(links, directed=False)[1][rows]).to(first)


def _of_the_run(run: Timed) -> Row:
    if (solution := run.solution) is None:
        return dict.fromkeys(_OF_THE_RUN, math.nan)
    values = (
        solution.feasible.double().mean(),
        (solution.status == Status.DONE).double().mean(),
        solution.residual.mean(),
        solution.residual.max(),
        solution.iterations.double().mean(),
    )
    seconds = run.seconds / len(solution.metric)
    return dict(zip(_OF_THE_RUN, [*map(float, values), seconds], strict=True))


def _diagnostics(run: Timed, groups: int) -> Row:
    solution, notes = run.solution, [run.note]
    if solution is not None and (undefined := int(solution.metric.isnan().sum())):
        notes.append(f"{undefined} channels have no metric, and are left out of its statistics")
    stationarity, unconverged = _convergence(solution)
    if unconverged > 0:
        notes.append(
            f"{percent_rounded_up(unconverged)} of the channels have not converged (status 5)"
        )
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


def warn_of_unconverged(rows: list[Row]) -> None:
    """If many of a solver's channels have status 5, its figure is not that of the problem."""
    if late := [x for x in rows if x["unconverged_share"] > _MANY]:
        listed = ", ".join(
            f"{percent_rounded_up(x['unconverged_share'])} for {label_of(x)}" for x in late
        )
        warn(
            f"Many channels have not converged to a local optimum (status 5): {listed}. Those "
            "figures understate what the system can do; unfolded_search with its finish comes "
            "closest."
        )


def warn_of_idle_settings(rows: list[Row]) -> None:
    """If two schemes, or all points of a sweep, agree to the last digit, a setting did nothing."""
    owners: dict[tuple[Any, ...], str] = {}
    # Not metric_mean, which one unattainable channel can make infinite in every row.
    solved = [row for row in rows if math.isfinite(row.get("feasible_mean", math.nan))]
    means = {label: [x["feasible_mean"] for x in own] for label, own in by_scheme(solved).items()}
    for label, own in by_scheme(solved).items():
        if (twin := owners.setdefault((own[0]["solver"], *means[label]), label)) != label:
            warn(
                f"{twin!r} and {label!r} have the same results. Check what should tell them apart."
            )
    points = len(grouped(rows, "value"))
    is_flat = [len(own) == points and len(set(own)) == 1 for own in means.values()]
    if points > 1 and is_flat and all(is_flat):
        warn(f"{rows[0]['key']} changes no result. Check that a solver here uses it.")


def cdf_rows(comparison: Comparison, results: Mapping[str, Solved]) -> list[Row]:
    """The rows of cdf.csv: the `share` of all channels whose metric is at most `metric`.

    An infeasible channel counts as worse than any feasible one.
    """
    rows = []
    for label, (model, solution, _) in results.items():
        values, total = solution.metric[counted(solution)].sort().values, len(solution.metric)
        below = total - len(values) if model.task.higher_is_better else 0
        shared: Row = {"solver": comparison.schemes[label].solver_name, "scheme": label}
        shared |= {"feasible_share": len(values) / total} | metric_columns(model)
        ranks = np.linspace(0, len(values) - 1, min(len(values), _MOST_CDF_POINTS)).round()
        points = [(float(values[int(k)]), (below + k + 1) / total) for k in ranks]
        start = float(values[0]) if len(values) else math.nan, below / total
        rows += [shared | {"metric": x, "share": float(share)} for x, share in (start, *points)]
    return rows


def region_rows(comparison: Comparison, results: Mapping[str, Solved]) -> list[Row]:
    """The rows of regions.csv. A channel counts by the antenna that has the most regions.

    With slots, an antenna counts once in each.
    """
    rows = []
    for label, (model, solution, _) in results.items():
        if not model.arrays():
            continue
        counts = np.hstack(
            [
                count_regions(x.flatten(0, -3), model.arrays()[side]).reshape(len(x), -1)
                for side, x in solution.positions.items()
            ]
        )
        rows += [
            {
                "solver": comparison.schemes[label].solver_name,
                "regions": regions,
                "channel_share": float((counts.max(1) == regions).mean()),
                "antenna_share": float((counts == regions).mean()),
                "scheme": label,
            }
            for regions in range(min(counts.min(), 1), counts.max() + 1)
        ]
    return rows
