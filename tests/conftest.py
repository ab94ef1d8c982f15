import gc
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra._internal.hydra import Hydra
from hypothesis import settings

import unfold
from unfold.commands import evaluate as evaluate_command
from unfold.commands import train as train_command
from unfold.evaluation import scoring

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# These take long, so they must not come last. Run in a row, they share the systems' programs.
FIRST = ["test_pins.py", "test_shipped_systems.py", "test_manual.py", "test_wheel.py"]


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(FIRST)}
    items.sort(key=lambda item: places.get(item.path.name, len(FIRST)))


def pytest_collection_finish():
    """Spares the garbage collector from going through all the libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def channels():
    return unfold.sample_channels(24, seed=11)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *whole):
        name, *arguments = line.split()
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *arguments, *whole])
        {"train": train_command, "evaluate": evaluate_command}[name].main()

    return run


class Intruder:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.fixture
def intruder(tmp_path):
    return Intruder(tmp_path / "ran")


@pytest.fixture(autouse=True)
def short_warm_up(monkeypatch):
    """A comparison warms up so that its times are fair, and no test looks at those."""
    monkeypatch.setattr(scoring, "_TRANSLATED_CHANNELS", 1)


@pytest.fixture(autouse=True)
def settings_composed_once(monkeypatch):
    """Hydra composes them a second time just to read `hydra.mode`, which no config here sets."""
    usual = Hydra.get_mode

    def get_mode(self, config_name, overrides):
        is_given = any("hydra.mode" in each for each in overrides)
        return usual(self, config_name, overrides) if is_given else None

    monkeypatch.setattr(Hydra, "get_mode", get_mode)
