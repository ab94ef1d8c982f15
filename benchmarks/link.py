"""The problems on one link: the paper's three with every solver, and the other seven."""

from common import PROBLEMS, SEED, Run
from outcomes import OURS, Outcome, cells, lead, outcome, outcomes, quoted, strongest, untimed
from timing import table

import unfold
from unfold.problems import SHIPPED

BASELINES = "alternating", "pso", "sca", "mdd", "classical", "flexible", "selection", "random"
FIXED = "upa", "fpa"
VARIANTS = {
    "effort=16": ("unfolded_search", {"effort": 16}),
    "backend=torch": ("unfolded", {"backend": "torch"}),
    "placement=false": ("unfolded", {"placement": False}),
    "checkpoint=shallow": ("unfolded", {"checkpoint": "shallow"}),
}
TUNED = "classical.rho=0.05"
METRICS = "Capacity, bit/s/Hz", "Sum rate, bit/s/Hz", "Median latency, s"


def solvers(run: Run) -> tuple[str, str]:
    """On the channels that evaluate.py draws for this count. Then the headline table."""
    channels, names = unfold.sample_channels(run.count(200)), (*OURS[::-1], *BASELINES, *FIXED)
    found, variants = [], []
    for kind in PROBLEMS.values():
        tuned = outcome(run, "classical", kind(), channels, rho=0.05)
        found.append(outcomes(run, names, kind(), channels) | {TUNED: tuned})
        variants.append(
            {key: outcome(run, x, kind(), channels, **keys) for key, (x, keys) in VARIANTS.items()}
        )
    rows = []
    for name in names:
        rows.append([f"`{name}`", *(cells(each, (name,))[0] for each in found)])
        rows += [
            [f"`{name}` with `{key}`", *(each[key].cell() for each in variants)]
            for key, (solver, _) in VARIANTS.items()
            if solver == name
        ]
        if name == "classical":
            rows.append([f"`{TUNED}`", *(each[TUNED].cell() for each in found)])
    rows.append(["Lead of `unfolded`", *(lead(each, 3) for each in found)])
    return table(["Solver", *METRICS], rows), _headline(found)


def _headline(found: list[dict[str, Outcome]]) -> str:
    names = dict.fromkeys([*OURS[::-1], *map(strongest, found), "classical", *FIXED])
    rows = [
        [
            f"`{name}`",
            *(each[name].value() if name in each else "n/a" for each in found),
            found[0][name].milliseconds if name in found[0] else "n/a",
        ]
        for name in names
    ]
    return table(["Solver", *METRICS, "ms per channel, for capacity"], rows)


def other_problems(run: Run) -> tuple[str]:
    """Each at its defaults. So few channels would make the baselines look slow: no times."""
    names = "upa", "classical", "alternating", "pso", *OURS
    channels, rows = unfold.sample_channels(run.count(32), seed=SEED), []
    for key, kind in SHIPPED.items():
        if key not in PROBLEMS:
            found = {x: untimed(run.solver(x, kind()), kind(), channels) for x in names}
            values = (each.value() for each in found.values())
            rows.append([f"`{key}`: {kind().metric_name}", *values, lead(found)])
    return (table(["Problem", *quoted(names), "Lead of `unfolded`"], rows),)
