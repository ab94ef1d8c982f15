"""Where the shipped data lives, how files are written without risk, and how runs are told apart."""

import csv
import hashlib
import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from unfold.errors import InputError


class WriteError(InputError, OSError):
    """A file could not be written, as on a full disk."""


def shipped_folder(name: str) -> Path:
    """`conf` or `checkpoints`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name


def require_folder(path: Path) -> Path:
    """Make `path` a folder that takes files, so that a long run does not fail at its end."""
    folder = path.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not by tempfile, which on Windows retries an unwritable folder almost without end.
        probe = folder / f".probe-{uuid.uuid4().hex}"
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another out.") from None
    return folder


@contextmanager
def naming_write_errors(path: Path) -> Iterator[None]:
    """What the system refuses is reported in one line, under this name."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` only once it has been written completely."""
    scratch = path.with_name(f".partial-{path.name}")
    with naming_write_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """In UTF-8, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """NaN becomes an empty cell, and text that a spreadsheet would evaluate gets a leading '."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and re.match(r"[=@\t\r]|[+-](?![\d.]+([eE][+-]?\d+)?$)", value):
            return f"'{value}"
        return "" if isinstance(value, float) and math.isnan(value) else value

    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(cell, row) for row in (header, *rows))


def digest(tensors: Iterable[Tensor]) -> str:
    """A short fingerprint. Single precision hides last-digit differences between machines."""
    state = hashlib.sha256()
    for tensor in tensors:
        values = tensor.numpy(force=True)
        state.update(values.astype("complex64" if tensor.is_complex() else "float32").tobytes())
    return state.hexdigest()[:16]


def plain(settings: Any) -> Any:
    """`settings` as the lists, numbers and strings that JSON and a safe checkpoint can hold."""
    return json.loads(json.dumps(settings, default=lambda x: getattr(x, "tolist", x.__str__)()))


def first_difference(stored: Any, given: Any, key: str = "") -> str:
    """The first setting that differs, as "key=stored, not given"; empty if none does."""
    if not isinstance(stored, dict) or not isinstance(given, dict):
        return "" if stored == given else f"{key}={stored}, not {given}"
    differences = (
        first_difference(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
        for name in stored | given
    )
    return next(filter(None, differences), "")
