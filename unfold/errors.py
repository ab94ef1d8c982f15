"""The error that bad input raises, and the checks shared by everything that takes input."""

import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from torch import cuda


class InputError(ValueError):
    """Input that cannot be used. The message is one line: the cause, then the fix."""


class NotApplicableError(InputError):
    """A solver cannot take this problem. A comparison notes that, and goes on."""


@contextmanager
def naming_file(path: Path, kind: str) -> Iterator[None]:
    """Whatever goes wrong with this file is reported under its name."""
    try:
        if path.is_dir():
            raise InputError(f"This is a folder. Name the {kind} file in it.")
        if not path.is_file():
            raise FileNotFoundError
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"There is no {kind} file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None


def require_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is limited to {most:.0f}, not {value!r}. Lower it.")
    return int(value)


def require_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, if it is finite and within [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {allowed}, not {value!r}.")
    return float(value)


def require_positive(name: str, value: Any) -> float:
    """`value` as a float, if it is finite and above zero."""
    if require_number(name, value) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def require_range(name: str, value: Any, check: Callable[[str, Any], float]) -> None:
    """That `value` is [low, high], both of which pass `check`."""
    pair = isinstance(value, Sequence) and len(value) == 2
    if not pair or check(name, value[0]) > check(name, value[1]):
        raise InputError(f"{name} must be a range [low, high], not {value!r}.")


def require_flag(name: str, value: Any) -> bool:
    """`value`, if it is a bool: a word such as "no" would otherwise count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def require_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """`value`, if it is one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggest(str(value), choices)}")
    return str(value)


def require_device(name: str, value: Any) -> str:
    """ "cpu" or "cuda", from these, "gpu" or "auto". Apple's MPS has no float64."""
    choice = require_choice(name, value, ("cpu", "cuda", "gpu", "auto"))
    present = cuda.is_available()
    if choice in ("cuda", "gpu") and not present:
        raise InputError(f"PyTorch finds no CUDA device. Set {name}=cpu.")
    return "cuda" if present and choice != "cpu" else "cpu"


def suggest(word: str, choices: list[str], otherwise: str = "") -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else all of them."""
    nearest = difflib.get_close_matches(word, choices, n=1, cutoff=0.7)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return otherwise or f"Choose from: {', '.join(choices)}."


def warn(message: str) -> None:
    """Say that input is doubtful, at the first caller outside this package."""
    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
