"""The processor that code is made for, output that nobody reads, and a full disk."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# x * y - z, for a product whose last bit a fused operation keeps. Numba's result comes first.
ROUNDINGS = """
import ctypes, numba, numpy as np, llvmlite.binding as llvm
from unfold.backends.machine import native

x = np.float32(1 + 2**-12)
print(numba.njit(fastmath={"contract"})(lambda x, y, z: x * y + z)(x, x, -x * x))
text = '''declare float @llvm.fmuladd.f32(float, float, float)
define float @f(float %x, float %z) {
  %r = call float @llvm.fmuladd.f32(float %x, float %x, float %z)
  ret float %r
}'''
engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), native._target())
engine.finalize_object()
print(ctypes.CFUNCTYPE(*[ctypes.c_float] * 3)(engine.get_function_address("f"))(x, -x * x))
print(native.WIDTH)
"""


@pytest.mark.parametrize(
    "variables", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_CPU_FEATURES": "-fma,-avx512f"}]
)
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names features")
def test_machine_code_is_for_the_processor_that_numba_is_told(variables):
    output = subprocess.check_output(
        [sys.executable, "-c", ROUNDINGS], env=os.environ | variables, cwd=ROOT, text=True
    )
    assert list(map(float, output.split())) == [0, 0, 8]


def into_closed_pipe(folder, script, line):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        command = [sys.executable, str(ROOT / script), *line.split()]
        result = subprocess.run(
            command, cwd=folder, stdout=pipe, stderr=subprocess.PIPE, check=False
        )
    return result.returncode, result.stderr


@pytest.mark.parametrize("script", ["evaluate.py", "train.py"])
def test_help_into_a_closed_pipe_is_quiet(tmp_path, script):
    assert into_closed_pipe(tmp_path, script, "--help") == (0, b"")


def test_a_sweep_goes_on_when_nobody_reads_its_output(tmp_path):
    line = "solvers=[upa] channels.count=2 figures=false progress_bar=false out=o"
    line += " sweep.key=problem.snr_db sweep.values=[0,5]"
    assert into_closed_pipe(tmp_path, "evaluate.py", line) == (0, b"")
    assert len((tmp_path / "o/sweep.csv").read_text().splitlines()) == 3


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on file sizes")
def test_a_disk_too_full_for_the_training_log_gives_no_traceback(tmp_path):
    program = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
    program += "from unfold.commands.train import main; main()"
    line = "data.channels=4 data.varied_scenarios=0 trainer.validation_channels=2 backend=torch"
    line += " problem.num_rx=2 problem.num_tx=2 trainer.max_steps=2 trainer.progress_bar=false"
    command = [sys.executable, "-B", "-c", program, *line.split()]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert ["Free some space" in line for line in result.stderr.splitlines()] == [True]
