"""Our solvers beside IPOPT and CVXPY. Needs `pip install -e ".[optima]"`."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np
import torch
from common import Run, drawn
from optima_link import Design
from outcomes import OURS, Outcome
from systems import CHANNELS
from timing import table, timed
from torch import Tensor

import unfold
from unfold.constants import CONSTRAINT_TOLERANCE, FEASIBILITY_TOLERANCE
from unfold.model.system import Values
from unfold.systems import Multicast, Swipt

try:
    from optima_cvxpy import Alternating
    from optima_ipopt import Ipopt
except ModuleNotFoundError as error:
    sys.exit(f'This section needs {error.name}. Run: pip install -e ".[optima]"')

CASES = {
    "`multicast`, least SINR in dB": Multicast(),
    "`swipt`, dBm": Swipt(),
}


def scored(system: Multicast | Swipt, x: Values, data: unfold.Channels) -> tuple[Tensor, Tensor]:
    """The metric, and whether the panel, the budget and the floors are kept. All rows use this."""
    power_w = x["W"].abs().square().sum((1, 2))
    feasible = system.panel.is_feasible(x["bs"])
    feasible &= power_w <= system.budget_w * (1 + FEASIBILITY_TOLERANCE)
    # With nothing sent each constraint equals its floor, so the tolerance is a share of that.
    floors = system.constraints(x | {"W": 0 * x["W"]}, data)
    feasible &= (system.constraints(x, data) <= CONSTRAINT_TOLERANCE * floors).all(1)
    metric = system.metric(x, data)
    return metric, feasible & metric.isfinite()


def of_toolkit(system: Multicast | Swipt, data: unfold.Channels, name: str) -> Outcome:
    """Without a time, which the table of systems has."""
    variables = unfold.solve(system, data, name).variables
    return Outcome(system, *scored(system, variables, data), float("nan"))


def of_baseline(
    system: Multicast | Swipt,
    data: unfold.Channels,
    solver: Callable[[unfold.Channels], list[Design]],
) -> Outcome:
    """Each channel's best feasible design. Building and choosing are not timed."""
    solver(data[:1])  # CVXPY compiles its problems in their first solve
    metrics, verdicts, total = [], [], 0.0
    for row in range(len(data)):
        designs, seconds = timed(partial(solver, data[row : row + 1]))
        positions, W = (torch.tensor(np.stack(x)) for x in zip(*designs, strict=True))
        x, copies = {"bs": positions, "W": W}, data[torch.full((len(W),), row)]
        metric, feasible = scored(system, x, copies)
        best = system.objective(x, copies).where(feasible, torch.inf).argmin()
        metrics.append(metric[best])
        verdicts.append(feasible[best])
        total += seconds
    return Outcome(system, torch.stack(metrics), torch.stack(verdicts), total)


def beside_ours(run: Run) -> tuple[str]:
    """On the channels of the table of systems."""
    rows = []
    for label, system in CASES.items():
        data = drawn(system, run.count(CHANNELS))
        ours = [of_toolkit(system, data, name) for name in OURS]
        for name, solver in (("IPOPT", Ipopt(system, starts=8)), ("CVXPY", Alternating(system))):
            theirs = of_baseline(system, data, solver)
            rows.append([label, name, theirs.cell(), *(x.lead_over(theirs) for x in ours)])
    header = ["System", "Method", "Mean (ms)", *(f"Lead of `{name}`, dB" for name in OURS)]
    versions = f"CasADi {metadata.version('casadi')} and CVXPY {metadata.version('cvxpy')}"
    return (f"{table(header, rows)}\n\nWith {versions}.",)
