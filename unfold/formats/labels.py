"""The order that ids give to channels and users."""

import re
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from unfold.errors import InputError
from unfold.formats.delimited import Labels

_NUMBER = re.compile(r"[+-]?\d{1,40}([.,]\d{0,40})?([eE][+-]?\d{1,2})?")
_DIGITS = re.compile(r"(\d{1,40})")


def ranked(name: str, labels: Labels) -> tuple[NDArray[np.str_], NDArray[np.int64]]:
    """The distinct ids in their order, and each row's place among them.

    Numbers are sorted by value, and so are ids that differ only in their numbers (UE2, UE10).
    Other ids keep the order in which they first appear.
    """
    texts = labels.texts
    commented = [text for text in texts if text[0] in "#%"]
    if commented and len(commented) < len(texts):
        raise InputError(
            f"The {name} {commented[0]!r} may be a row that was commented out. "
            "Delete the row, or give it another id."
        )
    keys: list[tuple[Decimal | int, ...]] = [(index,) for index in range(len(texts))]
    parts = [_DIGITS.split(text) for text in texts]
    if all(_NUMBER.fullmatch(text) for text in texts):
        keys = [(Decimal(text.replace(",", ".")),) for text in texts]
    elif all(each[::2] == parts[0][::2] for each in parts):
        keys = [(*map(int, each[1::2]), index) for index, each in enumerate(parts)]
    _refuse_near_twins(name, texts, keys)
    spelling = dict(zip(reversed(keys), reversed(texts), strict=True))
    place = {key: index for index, key in enumerate(sorted(spelling))}
    places = np.array([place[key] for key in keys])
    return np.array([spelling[key] for key in place]), places[labels.rows]


def _refuse_near_twins(name: str, texts: list[str], keys: list[tuple[Decimal | int, ...]]) -> None:
    first: dict[str, tuple[object, str]] = {}
    for text, key in zip(texts, keys, strict=True):
        known, other = first.setdefault(text.lower() if text.isascii() else text, (key, text))
        if known != key:
            raise InputError(
                f"The {name} ids {other!r} and {text!r} differ only in case. "
                "Spell one id in one way, or rename one of them."
            )
