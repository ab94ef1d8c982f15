"""What the shipped models give, pinned, so that no change of the engine alters it unnoticed.

`python tests/test_pins.py` writes the pins anew. Do that only for a model that was trained again.
"""

import json
from functools import cache
from pathlib import Path

import pytest
import torch

import unfold
from unfold.problems import SHIPPED
from unfold.systems import SYSTEMS

PINS = Path(__file__).parent / "data/pins.json"
FOLDER = Path(__file__).parents[1] / "checkpoints"
CHECKPOINTS = sorted(path.stem for path in FOLDER.glob("*.ckpt"))
CHANNELS = {"noma": 32, "drone": 2}  # fewer than for the others, which take far less time
BACKENDS = ("compiled", "torch")


@cache
def pinned():
    return {name: torch.tensor(x).double() for name, x in json.loads(PINS.read_text()).items()}


def drawn(system, count):
    return system.sample(count, torch.Generator().manual_seed(26))


def of_checkpoint(name, backend):
    """Each channel's quality. The general model runs briefly, since bold steps amplify rounding."""
    if name == "general":
        task = SYSTEMS["ris"](elements=8)
        data = drawn(task, 16)
    else:
        task, data = SHIPPED[name.partition("-")[0]](), unfold.sample_channels(16, seed=26)
    solver = unfold.load_solver(task, FOLDER / f"{name}.ckpt", backend)
    if name == "general":
        solver.placements, solver.steps = 2, 2
    return task.quality(solver.solve(task, data).metric)


def mean_of_system(name):
    system = SYSTEMS[name]()
    return unfold.solve(
        system, drawn(system, CHANNELS.get(name, 256)), backend="compiled"
    ).metric.mean()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_gives_what_it_gave(name, backend):
    errors = (of_checkpoint(name, backend) - pinned()[f"{name} {backend}"]).abs()
    # Another processor rounds differently, and may break a near tie in a few channels.
    assert errors.quantile(0.75) < 2e-3


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_has_the_mean_that_it_had(name):
    share = 0.015 if name in CHANNELS else 0.005
    assert float(mean_of_system(name)) == pytest.approx(float(pinned()[name]), rel=share)


if __name__ == "__main__":
    pins = {f"{x} {y}": of_checkpoint(x, y) for x in CHECKPOINTS for y in BACKENDS}
    pins |= {name: mean_of_system(name) for name in SYSTEMS}
    lines = [f' "{name}": {x.round(decimals=5).tolist()}' for name, x in pins.items()]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
