"""The kernel cache, with a small kernel in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

KERNELS = """
from unfold.kernels.caching import NotCompiledError, entry, lazy_unit, unit

@unit
def inner(x):
    return x * {}

@entry
def first(x):
    return inner(x) + 1

@entry
def second(x):
    return inner(x) - 1

@lazy_unit
def doubled(values):
    values[0] = inner(values[0])

@entry
def _rarely(values):
    if values[0] > 5:
        doubled(values)

def rarely(x):
    import numpy
    values = numpy.array([x])
    try:
        _rarely(values)
    except NotCompiledError as missing:
        missing.mend()
        _rarely(values)
    return values[0]

def never(x):
    return rarely(0)
"""


@pytest.fixture
def start(tmp_path):
    """Runs a kernel in a package that holds nothing but it and the cache."""
    kernels = tmp_path / "unfold/kernels"
    kernels.mkdir(parents=True)
    (tmp_path / "unfold/__init__.py").touch()
    for name in ("caching.py", "width.py"):
        shutil.copy(Path(__file__).parents[1] / "unfold/kernels" / name, kernels)

    def start(name, factor=None, prefix=""):
        if factor is not None:
            (kernels / "toy.py").write_text(KERNELS.format(factor))
        program = f"{prefix}from unfold.kernels import toy; print(toy.{name}(10))"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", program], cwd=tmp_path, env=variables, **pipes
        )

    return start


def result(process):
    output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    return int(output), "Compiling" in errors


def test_a_lazy_unit_is_compiled_when_it_is_first_reached_and_then_kept(start):
    assert result(start("never", 2)) == (0, True)
    assert [result(start("rarely")) for _ in range(2)] == [(20, True), (20, False)]


def test_first_runs_at_once_keep_their_own_code(start):
    running = [start("first", 2), start("second")]
    assert [result(each)[0] for each in running] == [21, 19]
    assert [result(start(name)) for name in ("second", "first")] == [(19, False), (21, False)]


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on file sizes")
def test_a_full_disk_or_a_damaged_file_costs_time_only(start, tmp_path):
    assert result(start("first", 2)) == (21, True)
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200)); "
    assert result(start("first", 3, full)) == (31, True)
    assert result(start("first")) == (31, True)
    for file in (tmp_path / "cache").rglob("*.kernel"):
        file.write_bytes(file.read_bytes()[:-9])
    assert result(start("first")) == (31, True)
