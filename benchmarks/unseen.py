"""What training adds on systems that it never saw. Usage: unseen.py

The first run trains a general model without these systems, into runs/unseen.
"""

import itertools
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

import torch
from common import ROOT, run
from timing import print_table

import unfold
from unfold.coefficients import COEFFICIENTS, FIRST_OUTWARD, FIRST_WEIGHT, OUTWARD
from unfold.systems import SYSTEMS
from unfold.systems.general import Downlink
from unfold.training import train

UNSEEN = {name: SYSTEMS[name]() for name in ("ris", "cell_free", "rotatable", "coupling")}
UNSEEN["analog"] = Downlink(precoder="analog")
FOLDER = ROOT / "runs/unseen"
RECIPE = (
    "problem=general checkpoint=untrained model.placements=5 "
    "data.given_scenarios=0 data.varied_scenarios=4 "
    "data.channels=192 trainer.max_steps=400 trainer.learning_rate=0.02 trainer.noise=0.25 "
    "trainer.validate_every=50 trainer.validation_channels=128 trainer.progress_bar=false"
)


def share_of(system: unfold.System, seed: int) -> Callable[[unfold.Unfolded], float]:
    """A network's mean quality, where `upa`'s is 0 and the shipped search's is 1."""
    data = system.sample(128, torch.Generator().manual_seed(seed))

    def mean(solver: object) -> float:
        return float(system.quality(solver.solve(system, data).metric).mean())

    bottom = mean(unfold.PlanarArray())
    top = mean(unfold.UnfoldedSearch(unfold.load_solver(system)))
    return lambda solver: (mean(solver) - bottom) / (top - bottom)


def hand_set_grid(system: unfold.System) -> Iterator[unfold.Unfolded]:
    """Step size, momentum, the gradient's weight in a jump, and steps with or without history."""
    names = list(COEFFICIENTS)
    for step, momentum, cue, history in itertools.product(
        (-0.8, 0.0, 0.8), (-0.6, 0.0, 0.5), (0.0, 1.0, 3.0), (0.0, 1.0)
    ):
        network = unfold.load_solver(system, "untrained").requires_grad_(False)
        for schedule in (network.schedule, network.refiner):
            schedule.base[:, names.index("step")] += step
            schedule.base[:, names.index("momentum")] += momentum
        network.policy.base[:, FIRST_WEIGHT + OUTWARD] *= cue
        network.reflexes.base[:, FIRST_OUTWARD:] *= history
        yield network


def trained() -> unfold.Unfolded:
    """The model that has seen none of them, with as many stages as the shipped one."""
    network = unfold.load_solver(Downlink(), FOLDER)
    network.placements = unfold.load_solver(Downlink()).placements
    return network


def unseen() -> None:
    """All networks have one shape, and so take the same time. The grid picks on the test set."""
    if not (FOLDER / "model.ckpt").exists():
        left_out = f"problem.left_out=[{','.join(UNSEEN)}]"
        command = [sys.executable, ROOT / "train.py", *RECIPE.split(), left_out, f"out={FOLDER}"]
        subprocess.run(command, check=True)
    rows = {}
    for name, system in UNSEEN.items():
        share = share_of(system, 2026)
        with tempfile.TemporaryDirectory() as folder:
            tuned = train(system, folder, solver=trained())
        rows[name] = (
            share(unfold.load_solver(system, "untrained")),
            max(map(share, hand_set_grid(system))),
            share(trained()),
            share(tuned),
        )
    rows["Mean"] = tuple(map(statistics.mean, zip(*rows.values(), strict=True)))
    header = ["Unseen system", "Untrained", "Best of 54 by hand", "General", "Fine-tuned"]
    print_table(header, [[name, *(f"{x:.3f}" for x in row)] for name, row in rows.items()])


if __name__ == "__main__":
    run(unseen)
