"""Measure the tables and pictures of docs/results.md, and the README's headline tables.

Each section runs in a fresh process on one thread, and is written as soon as it ends. Two commands
may run at once on different sections. `optima` needs `pip install -e ".[optima]"`. Linux and macOS.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(1, str(ROOT))  # this checkout is measured, whichever one is installed

from common import Run  # noqa: E402
from markers import fill, filled  # noqa: E402

from unfold.errors import InputError  # noqa: E402
from unfold.evaluation.provenance import machine, versions  # noqa: E402

RESULTS, README, PICTURES = ROOT / "docs/results.md", ROOT / "README.md", ROOT / "docs/figures"
ONE_THREAD = {f"{x}_NUM_THREADS": "1" for x in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


class Section(NamedTuple):
    """`function`, as module.name, takes a `Run` and gives the text for each of the `markers`."""

    function: str
    markers: tuple[str, ...]


SECTIONS = {
    "systems": Section("systems.solvers", ("systems", "headline systems")),
    "optima": Section("optima.beside_ours", ("optima",)),
    "decisions": Section("systems.decisions", ("decisions",)),
    "link": Section("link.solvers", ("link", "headline link")),
    "problems": Section("link.other_problems", ("problems",)),
    "ports": Section("regions.ports", ("ports",)),
    "reach": Section("regions.reach", ("reach",)),
    "knowledge": Section("knowledge.pictures", ("knowledge",)),
    "pilots": Section("pilots.tables", ("estimators", "radio")),
    "training": Section("ablation.tables", ("training link", "training systems")),
    "large": Section("systems.large", ("large",)),
    "growth": Section("growth.tenfold", ("growth",)),
    "size": Section("scale.size", ("size",)),
    "calls": Section("scale.calls", ("calls",)),
}


def page_of(marker: str) -> Path:
    return README if marker.startswith("headline ") else RESULTS


def measure(name: str, is_quick: bool) -> None:
    """One section, in this process."""
    module, function = SECTIONS[name].function.split(".")
    with tempfile.TemporaryDirectory() as folder:
        texts = getattr(import_module(module), function)(Run(is_quick, Path(folder)))
        contents = dict(zip(SECTIONS[name].markers, texts, strict=True))
        print(*contents.values(), sep="\n\n", end="\n\n", flush=True)
        if is_quick:
            return
        for picture in Path(folder).glob("*.png"):
            (PICTURES / picture.name).write_bytes(picture.read_bytes())
    contents["machine"] = f"- Machine: {machine()}\n- Versions: {versions()}"
    for marker, content in contents.items():
        fill(page_of(marker), {marker: content})


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def succeeds(name: str, is_quick: bool) -> bool:
    """One section, in a process of its own."""
    command = [sys.executable, __file__, "--here", name, *["--quick"] * is_quick]
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    before = _cpu_seconds()
    status = subprocess.call(command, env=os.environ | ONE_THREAD | {"PYTHONPATH": paths})
    outcome = "failed after" if status else "took"
    print(f"{name} {outcome} {_cpu_seconds() - before:.0f} s of CPU time.\n", flush=True)
    return not status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and write nothing")
    parser.add_argument("--here", choices=SECTIONS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return measure(options.here, options.quick)
    names = options.sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"There is no section {unknown[0]}. Choose from {', '.join(SECTIONS)}.")
    try:  # before minutes are spent
        for marker in ("machine", *(x for name in names for x in SECTIONS[name].markers)):
            filled(page_of(marker), {marker: ""})
    except InputError as error:
        sys.exit(str(error))
    processor = machine().partition(";")[0]
    if options.sections and not options.quick and processor not in RESULTS.read_text("utf-8"):
        sys.exit(
            "The page has another machine's times, which would not compare with these. Measure "
            "all sections first, by naming none."
        )
    if failed := [name for name in names if not succeeds(name, options.quick)]:
        sys.exit(f"These sections failed, and keep their earlier text: {' '.join(failed)}")


if __name__ == "__main__":
    main()
