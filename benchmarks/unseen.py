"""What training adds on systems that it never saw. Usage: unseen.py

The first run trains a general model without these systems, into runs/unseen.
"""

import itertools
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from common import ROOT, run_parts
from timing import print_table

import unfold
from unfold.backends.compiled.choice import FIRST_CUE, SECOND_CUE
from unfold.network.coefficients import COEFFICIENTS, FIRST_OUTWARD, FIRST_WEIGHT
from unfold.systems import SYSTEMS
from unfold.systems.forms import Downlink

# Every set is left in training.
UNSEEN = ("ris", "cell_free", "mu_mimo", "rotatable", "coupling", "multicast", "swipt")
FOLDER = ROOT / "runs/unseen"
COMMON = (
    "problem=general data.given_scenarios=0 data.varied_scenarios=4 data.channels=256 "
    "trainer.validate_every=250 trainer.validation_channels=128 trainer.progress_bar=false"
)
PHASES = {
    "first": "model.placements=5 trainer.max_steps=1400 trainer.learning_rate=0.025 "
    "trainer.noise=0.28",
    "second": "model.placements=8 trainer.max_steps=1000 trainer.learning_rate=0.012 "
    "trainer.noise=0.12 seed=1",
}
TESTED, TUNED = 256, 48  # channels


def mean_quality(system: unfold.System, count: int, seed: int) -> Callable[[Any], float]:
    """Of a solver, on these channels."""
    data = system.sample(count, torch.Generator().manual_seed(seed))
    return lambda solver: float(system.quality(solver.solve(system, data).metric).mean())


def hand_set_grid(system: unfold.System) -> Iterator[unfold.Unfolded]:
    """Step size, momentum, steps with or without history, and each gradient's weight in a jump."""
    names, cues = list(COEFFICIENTS), (0.0, 0.4, 1.0, 2.0)
    for step, momentum, history, own, free in itertools.product(
        (-0.8, 0.0, 0.8), (-0.6, 0.0, 0.5), (0.0, 1.0), cues, cues
    ):
        network = unfold.load_solver(system, "untrained").requires_grad_(False)
        for schedule in (network.schedule, network.refiner):
            schedule.base[:, names.index("step")] += step
            schedule.base[:, names.index("momentum")] += momentum
        network.reflexes.base[:, FIRST_OUTWARD:] *= history
        network.policy.base[:, FIRST_WEIGHT + FIRST_CUE] *= own
        network.policy.base[:, FIRST_WEIGHT + SECOND_CUE] *= free
        yield network


def trained() -> unfold.Unfolded:
    """The model that has seen none of them."""
    start = "untrained"
    for name, keys in PHASES.items():
        if not (FOLDER / name / "train.yaml").exists():
            own = f"problem.left_out=[{','.join(UNSEEN)}]", f"checkpoint={start}"
            words = *COMMON.split(), *keys.split(), *own, f"out={FOLDER / name}"
            subprocess.run([sys.executable, ROOT / "train.py", *words], check=True)
        start = str(FOLDER / name)
    network = unfold.load_solver(Downlink(), start)
    network.placements = unfold.System.network_shape["placements"]
    return network


def unseen() -> None:
    """All networks have one shape, and the finishing layer. The grid picks on other channels."""
    rows = {}
    for name in UNSEEN:
        system = SYSTEMS[name]()
        networks = (
            unfold.load_solver(system, "untrained"),
            max(hand_set_grid(system), key=mean_quality(system, TUNED, 2027)),
            trained(),
        )
        quality = mean_quality(system, TESTED, 2026)
        bottom = quality(unfold.PlanarArray())
        top = quality(unfold.UnfoldedSearch(unfold.load_solver(system)))
        rows[name] = tuple((quality(each) - bottom) / (top - bottom) for each in networks)
        print(name, *(f"{x:.3f}" for x in rows[name]), file=sys.stderr)  # it takes minutes
    rows["Mean"] = tuple(map(statistics.mean, zip(*rows.values(), strict=True)))
    header = ["Unseen system", "Untrained", "Best of 288 by hand", "General"]
    print_table(header, [[name, *(f"{x:.3f}" for x in row)] for name, row in rows.items()])


if __name__ == "__main__":
    run_parts(unseen)
