"""A system's data from and to .npz and .mat: an array for each entry, and several for a link."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.channels.model import Channels
from unfold.errors import InputError, naming_file
from unfold.formats.archives import Arrays, read_archive, write_arrays
from unfold.formats.arrays import arrays_of, channels_of
from unfold.formats.conventions import Format


def save_data(path: Path, source: Any) -> None:
    """Channels or Records. A link `feed` among other entries becomes `feed_gains` and so on."""
    data, arrays = source if isinstance(source, Channels) else source.as_given(), Arrays()
    for name, values in {"": data}.items() if isinstance(data, Channels) else data.items():
        if isinstance(values, Channels):
            link = arrays_of(values, for_matlab=path.suffix.lower() == ".mat")
            own = {f"{name}_{key}" if name else key: x for key, x in link.items()}
        else:
            own = {name: values.numpy(force=True)}
        for key in own.keys() & arrays.keys():
            raise InputError(f"Two entries of the data would be saved as {key}. Rename {name!r}.")
        arrays |= own
    write_arrays(path, arrays)


def holds_entries(path: Path, like: Mapping[str, Any] | None) -> bool:
    """Whether this is a file of named entries, and not of one set of channels."""
    if path.suffix.lower() not in (".npz", ".mat"):
        return False
    links = [name for name, x in (like or {}).items() if isinstance(x, Channels)]
    if like and not links:
        return True
    with naming_file(path, "data"):
        names = read_archive(path).keys()
    return (
        any(f"{name}_{key}" in names for name in links for key in ("gains", "port_channels"))
        if links
        else not names & {"theta_tx", "port_channels"}
    )


def load_entries(path: Path, like: Mapping[str, Any] | None, format: Format) -> dict[str, Any]:
    """With the names, shapes and types of `like`, a sample. Without one, all numeric arrays."""
    with naming_file(path, "data"):
        arrays = read_archive(path)
        if like is None:
            return {name: x for name, x in arrays.items() if x.dtype.kind in "biufc"}
        entries: dict[str, Any] = {}
        for name, usual in like.items():
            if isinstance(usual, Channels):
                own = {
                    k.removeprefix(f"{name}_"): x
                    for k, x in arrays.items()
                    if _entry_of(k, like) == name
                }
                try:
                    entries[name] = channels_of(own, format, path.suffix.lower() == ".mat")
                except InputError as error:
                    raise InputError(f"Among the arrays {name}_...: {error}") from None
            else:
                entries[name] = _entry(name, arrays, torch.as_tensor(usual))
    return entries | (
        {"group": arrays["group"].ravel()} if "group" in arrays and "group" not in like else {}
    )


def _entry_of(array: str, like: Mapping[str, Any]) -> str:
    """The entry that a file's array belongs to: that of its name, or the link it begins with."""
    if array in like and not isinstance(like[array], Channels):
        return array
    links = (k for k, x in like.items() if isinstance(x, Channels) and array.startswith(f"{k}_"))
    return max(links, key=len, default="")


def _entry(name: str, arrays: Arrays, usual: Tensor) -> Any:
    """MATLAB drops trailing axes of length 1, and makes a vector a row or a column."""
    if name not in arrays:
        raise InputError(f"Lacks {name}. It has {', '.join(arrays) or 'no numeric array'}.")
    values, shape = arrays[name], tuple(usual.shape[1:])
    if not shape and values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    values = values.reshape(values.shape + (1,) * (usual.ndim - values.ndim))
    if values.shape[1:] != shape:
        raise InputError(
            f"{name} has shape {list(values.shape)}, but the system draws "
            f"[count{''.join(f', {n}' for n in shape)}]. "
            "Put the channels first, or change the system's sizes."
        )
    is_whole = not (usual.is_floating_point() or usual.is_complex())
    if (np.iscomplexobj(values) and not usual.is_complex()) or (
        is_whole and (values.real % 1).any()
    ):
        raise InputError(
            f"{name} must be {'whole' if is_whole else 'real'} numbers, as the system draws it."
        )
    return values.astype(
        usual.numpy(force=True).dtype if is_whole else complex if usual.is_complex() else float
    )
