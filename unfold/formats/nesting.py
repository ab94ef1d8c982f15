"""MATLAB's structs, struct arrays and cells as arrays with dotted names.

The elements of a struct array or a cell are stacked along new first axes, and padded with NaN.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfold.limits import require_stored_size

Arrays = dict[str, NDArray[Any]]
_DEEPEST = 16


def from_scipy(name: str, value: Any, depth: int = 0) -> Arrays:
    """From a variable as scipy.io.loadmat gives it."""
    if not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return {}
    if value.dtype.kind in "biufc":
        return {name: value}
    if value.dtype.names:
        fields = (from_scipy(f"{name}.{key}", value[key], depth + 1) for key in value.dtype.names)
        return {key: x for each in fields for key, x in each.items()}
    elements = (
        [from_scipy(name, each, depth + 1) for each in value.flat] if value.dtype.hasobject else []
    )
    return _stacked(elements, value.shape)


def from_hdf5(name: str, node: Any, read: Any, depth: int = 0) -> Arrays:
    """From a group or a set of references in a version 7.3 file. `read` takes a numeric set."""
    import h5py  # slow to import

    if depth > _DEEPEST:
        return {}
    if isinstance(node, h5py.Group):
        own = [key for key in node if isinstance(node.get(key, getlink=True), h5py.HardLink)]
        fields = (from_hdf5(f"{name}.{key}", node[key], read, depth + 1) for key in own)
        return {key: x for each in fields for key, x in each.items()}
    if not h5py.check_ref_dtype(node.dtype):
        return {} if (values := read(node)) is None else {name: values}
    require_stored_size([node.size])
    references = node[()].T
    elements = [
        from_hdf5(name, node.file[x], read, depth + 1) if x else {} for x in references.flat
    ]
    return _stacked(elements, references.shape)


def _stacked(elements: list[Arrays], shape: tuple[int, ...]) -> Arrays:
    if len(elements) == 1:
        return elements[0]
    result, leading = {}, [size for size in shape if size != 1]
    for name in dict.fromkeys(name for each in elements for name in each):
        parts = [each.get(name, np.empty(0)) for each in elements]
        axes = max(x.ndim for x in parts)
        parts = [x.reshape(x.shape + (1,) * (axes - x.ndim)) for x in parts]
        if (
            all(x.size == max(x.shape) or not x.size for x in parts)
            and len({x.shape[0] == 1 for x in parts if x.size > 1}) > 1
        ):
            parts = [x.reshape(-1, *[1] * (axes - 1)) for x in parts]  # rows and columns are alike
        largest = [max((x.shape[k] for x in parts if x.size), default=0) for k in range(axes)]
        require_stored_size([len(parts) * math.prod(largest)])
        whole = np.full(
            (len(parts), *largest), np.nan, np.result_type(float, *{x.dtype for x in parts})
        )
        for target, part in zip(whole, parts, strict=True):
            if part.size:
                target[tuple(map(slice, part.shape))] = part
        result[name] = whole.reshape(*leading, *([size for size in largest if size != 1] or [1]))
    return result
