import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

from unfold.problems import SHIPPED

ROOT = Path(__file__).parents[1]


def test_both_commands_work_from_a_read_only_wheel_outside_the_checkout(tmp_path):
    def call(*command, **variables):
        options = {"cwd": tmp_path, "env": os.environ | variables, "text": True, "check": False}
        result = subprocess.run([str(x) for x in command], capture_output=True, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout

    offline = ("--no-deps", "--no-index", "--no-build-isolation", "-q")
    call(sys.executable, "-m", "pip", "wheel", *offline, ROOT)
    venv.create(tmp_path / "env", symlinks=os.name != "nt")
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    wheel = next(tmp_path.glob("ma_unfold-*.whl"))
    call(
        sys.executable,
        "-m",
        "pip",
        "--python",
        scripts / "python",
        "install",
        *offline,
        "--no-compile",
        wheel,
    )
    packages = next((tmp_path / "env").rglob("site-packages"))
    # Borrowing the dependencies needs no network. The checkout's own .pth file is not followed.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    for folder in [path.parent for path in packages.glob("unfold/**/__init__.py")]:
        (folder / "__pycache__").touch()  # stops root too, whom permissions do not
        folder.chmod(0o555)
    for folder in ("checkpoints", "conf"):
        ours, packed = (
            {x.relative_to(base): x.read_bytes() for x in (base / folder).rglob("*.*")}
            for base in (ROOT, packages / "unfold")
        )
        assert packed == ours
    assert all((packages / f"unfold/checkpoints/{key}.ckpt").is_file() for key in SHIPPED)
    before = sorted(packages.rglob("*"))

    assert str(packages) in call(scripts / "python", "-c", "import unfold; print(unfold.__file__)")
    brief = ("trainer.max_steps=2", "data.varied_scenarios=0", "trainer.validation_channels=4")
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    kept = tmp_path / "cache/ma-unfold"
    writing = "from unfold.kernels.caching import write_cached; write_cached('probe', 1)"
    call(scripts / "python", "-c", writing, **cache)
    assert (kept / "probe").is_file()
    for kernel in ROOT.glob("unfold/kernels/__pycache__/*.kernel"):  # spares compiling them again
        shutil.copy(kernel, kept)
    call(scripts / "unfold-train", "problem=precoding", *brief, "out=run", **cache)
    experiment = ("experiment=precoding_convergence", "channels.count=4", "figures=false")
    assert "unfolded" in call(scripts / "unfold-evaluate", *experiment, "out=o", **cache)
    assert (tmp_path / "run/model.ckpt").is_file()
    assert sorted(packages.rglob("*")) == before
