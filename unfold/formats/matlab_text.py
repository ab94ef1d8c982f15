"""Text beyond ASCII in a MAT-file. SciPy writes it as UTF-8, which Octave cuts short."""

import struct
import sys
from typing import Any

from numpy.typing import NDArray

# Data types and array classes of the MAT-file format, version 5.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def text_cells(name: str, texts: NDArray[Any]) -> bytes:
    """A cell array, to be appended to a file in this machine's byte order. [B] is a column."""
    cells = b"".join(_characters(str(text)) for text in texts.ravel("F"))
    return _array(_CELL, (*texts.shape, 1, 1)[: max(texts.ndim, 2)], name, cells)


def _characters(text: str) -> bytes:
    """One code unit for each character, on which all readers agree."""
    kind, bits = (_UTF32, 32) if max(text, default="") > "\uffff" else (_UTF16, 16)
    data = text.encode(f"utf-{bits}-{sys.byteorder[0]}e", "replace")
    return _array(_CHAR, (1, len(text)), "", _element(kind, data))


def _array(kind: int, shape: tuple[int, ...], name: str, contents: bytes) -> bytes:
    flags = _element(_UINT32, struct.pack("=II", kind, 0))
    sizes = _element(_INT32, struct.pack(f"={len(shape)}i", *shape))
    return _element(_MATRIX, flags + sizes + _element(_INT8, name.encode()) + contents)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)
