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
CHECKPOINTS = sorted(path.stem for path in FOLDER.glob("*.ckpt") if path.stem != "estimator")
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


def of_estimator():
    """The size of each estimated H at the start layout, for users and for a link with two ends."""
    generator, sizes = torch.Generator().manual_seed(26), []
    for task, users in ((unfold.Precoding(4, 6), 4), (unfold.Capacity(4, 4), None)):
        truth, start = unfold.sample_channels(8, seed=26, users=users), task.start_layouts()
        moved = {
            side: 2 * torch.rand(4, x.shape[-2], 2, generator=generator).double() - 1
            for side, x in start.items()
        }
        layouts = [{side: x[move] for side, x in moved.items()} for move in range(4)]
        H = torch.stack([task.channel_matrix(truth, each) for each in layouts], 1)
        noise = 0.1**0.5 * torch.randn(H.shape, generator=generator, dtype=H.dtype)
        estimate = unfold.estimate(unfold.Pilots(moved, H + noise, 0.1))
        sizes.append(task.channel_matrix(estimate, start).norm(dim=(1, 2)))
    return torch.cat(sizes)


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


def test_the_estimator_gives_what_it_gave():
    assert (of_estimator() - pinned()["estimator"]).abs().quantile(0.75) < 2e-3


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_has_the_mean_that_it_had(name):
    share = 0.015 if name in CHANNELS else 0.005
    assert float(mean_of_system(name)) == pytest.approx(float(pinned()[name]), rel=share)


if __name__ == "__main__":
    pins = {f"{x} {y}": of_checkpoint(x, y) for x in CHECKPOINTS for y in BACKENDS}
    pins |= {name: mean_of_system(name) for name in SYSTEMS}
    pins["estimator"] = of_estimator()
    lines = [f' "{name}": {x.round(decimals=5).tolist()}' for name, x in pins.items()]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
