"""Replacing the results in a folder, so that the old ones stay whole until the new ones are."""

import shutil
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from unfold.files import naming_write_errors

OVERWRITE_ADVICE = "Choose another out, or set overwrite=true."


def discard(staging: Path) -> None:
    """Remove a staging folder: one inside the results' own, in which new ones wait."""
    shutil.rmtree(staging, ignore_errors=True)


def swap_in(staging: Path, old: Sequence[Path], markers: Sequence[str]) -> None:
    """Move the staged files up, into the place of the `old` ones. A failure undoes every move.

    Files with the names in `markers` say that a folder holds results. They leave both folders
    first and arrive last, so that not even a killed process leaves a part that looks finished. The
    old files then lie in a folder `.replaced-...`.
    """
    folder, aside = staging.parent, staging.parent / f".replaced-{uuid.uuid4().hex[:8]}"
    new = [path.relative_to(staging) for path in staging.rglob("*") if path.is_file()]
    leaving = {path.relative_to(folder) for path in old}
    leaving |= {name for name in new if (folder / name).is_file()}
    marks = set(map(Path, markers))
    waiting = {x: aside / f".new-{x}" for x in new if x in marks}
    moves = [(staging / x, place) for x, place in waiting.items()]
    moves += [(folder / x, aside / x) for x in sorted(leaving, key=lambda x: x not in marks)]
    moves += [(staging / x, folder / x) for x in new if x not in marks]
    moves += [(place, folder / x) for x, place in waiting.items()]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            with naming_write_errors(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if target.is_file() and not source.exists():
                shutil.move(target, source)
        discard(aside)
        raise
    discard(aside)
    discard(staging)
    for emptied in sorted({x for name in leaving for x in name.parents[:-1]}, reverse=True):
        with suppress(OSError):  # it still has files
            (folder / emptied).rmdir()
