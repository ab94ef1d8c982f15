"""The shipped systems beside their baselines, and the speed of large ones."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from common import ROOT, Run, drawn, figures
from outcomes import OURS, Outcome, cells, lead, outcome, outcomes, quoted, strongest
from timing import table

import unfold
from unfold.systems import SYSTEMS, CellFree, Drone, MuMimo, Noma, Pinching, Ris

CHANNELS = 32
CONTINUOUS = {name: kind for name, kind in SYSTEMS.items() if kind not in (Noma, Drone)}
FIXED = "upa", "fpa"
MOVING = "random", "classical", "alternating", "pso", "adam", *OURS
HEADLINES = {
    "ris": "bit/s/Hz",
    "cell_free": "bit/s/Hz",
    "pinching": "bit/s/Hz",
    "multicast": "least SINR in dB",
    "swipt": "power in dBm, lower is better",
}


def _compared(run: Run, system: unfold.System, data: Any) -> dict[str, Outcome]:
    """A fixed array along a waveguide serves nobody, so `pinching` has its papers' two instead."""
    if isinstance(system, Pinching):
        fixed = {
            layout: outcome(run, "upa", replace(system, layout=layout), data)
            for layout in ("conventional", "above_users")
        }
    else:
        fixed = outcomes(run, FIXED, system, data)
    return fixed | outcomes(run, MOVING, system, data)


def _fixed_cell(found: dict[str, Outcome]) -> str:
    """The better of the fixed arrays, with its name."""
    name = strongest({k: x for k, x in found.items() if k in (*FIXED, "conventional", "unfolded")})
    return f"{found[name].cell()}, `{name}`"


def solvers(run: Run) -> tuple[str, str]:
    """Each system at its default settings, and one on the Munich links. Then the headline table."""
    found = {
        name: _compared(run, kind(), drawn(kind(), run.count(CHANNELS)))
        for name, kind in CONTINUOUS.items()
    }
    city = CellFree(snr_db=85.0)
    drops = city.from_links(unfold.load_channels(ROOT / "examples/data/munich-cells.npz"))
    labelled = {f"`{name}`": each for name, each in found.items()}
    labelled["`cell_free`, Munich"] = _compared(run, city, drops)
    rows = []
    for label, each in labelled.items():
        rows.append([label, _fixed_cell(each), *cells(each, MOVING), lead(each)])
        if "above_users" in each:
            rows.append(
                [f"{label}, `above_users`", each["above_users"].cell(), *[""] * len(MOVING), ""]
            )
    header = ["System", "Fixed array", *quoted(MOVING), "Lead of `unfolded`"]
    return table(header, rows), _headline(found)


def _headline(found: dict[str, dict[str, Outcome]]) -> str:
    rows = []
    for name, unit in HEADLINES.items():
        each, best = found[name], strongest(found[name])
        simple = _fixed_cell(each)
        if "above_users" in each:
            simple += f"; {each['above_users'].cell()}, `above_users`"
        baselines = simple, f"{each[best].cell()}, `{best}`"
        rows.append([f"`{name}`, {unit}", *baselines, *cells(each, OURS)])
    header = ["Mean (ms per channel), one core", "Simple baseline", "Strongest baseline"]
    return table([*header, *quoted(OURS)], rows)


def decisions(run: Run) -> tuple[str]:
    """Systems with decisions or slots, beside the baselines that their papers use."""
    names = "upa", "classical", "adam", "exhaustive", "greedy", "relax_round", *OURS
    systems = {
        "`noma`": Noma(),
        "`ris`, 1 bit": Ris(bits=1),
        "`pinching`, 16 sites": Pinching(sites=16),
        "`drone`": Drone(),
    }
    found = [outcomes(run, names, x, drawn(x, run.count(8))) for x in systems.values()]
    columns = [[*cells(each, names), lead(each)] for each in found]
    labels = [*quoted(names), "Lead of `unfolded`"]
    return (table(["Solver", *systems], zip(labels, *columns, strict=True)),)


def _gradient(system: unfold.System, data: Any, x: dict[str, torch.Tensor]) -> None:
    leaves = {name: values.detach().requires_grad_() for name, values in x.items()}
    system.objective(leaves, data).sum().backward()


def large(run: Run) -> tuple[str]:
    """Milliseconds for a channel, beside the time that PyTorch takes for `adam`'s gradients."""
    systems = {
        "`ris`, 256 elements": Ris(elements=256),
        "`cell_free`, 6 arrays of 6, 10 users": CellFree(access_points=6, antennas=6, users=10),
        "`mu_mimo`, 16 antennas, 4 users of 4": MuMimo(
            antennas=16, users=4, user_antennas=4, side=4
        ),
    }
    adam, count, rows = unfold.Adam(), run.count(64), []
    for label, system in systems.items():
        data = drawn(system, count)
        one_pass = outcome(run, "unfolded", system, data)
        search = outcome(run, "unfolded_search", system, drawn(system, run.count(8)))
        solved = unfold.solve(system, data).variables
        x = {name: values.repeat_interleave(adam.starts, 0) for name, values in solved.items()}
        gradient = partial(_gradient, system, drawn(system, count * adam.starts), x)
        gradient()
        gradients = figures(1e3 * adam.steps * run.timed(gradient)[1] / count)
        rows.append([label, one_pass.milliseconds, search.milliseconds, gradients])
    return (table(["ms per channel", *quoted(OURS), "The gradients of `adam`"], rows),)
