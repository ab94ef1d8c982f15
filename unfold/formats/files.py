"""Channels from and to files."""

from os import PathLike
from pathlib import Path

from unfold.channels.model import Channels
from unfold.errors import InputError, naming_file, require_flag
from unfold.formats.archives import read_archive, write_arrays
from unfold.formats.arrays import arrays_of, channels_of
from unfold.formats.tables import read_path_table, write_path_table

_TABLES = (".csv", ".tsv", ".txt")


def load_channels(path: str | PathLike[str], *, normalize: bool = True) -> Channels:
    """Every channel in an array file (.npz, .mat) or a path table (.csv); see docs/channels.md.

    `normalize` scales each link of a path table to unit power. Array files are used as given.
    """
    file, normalize = Path(str(path)).expanduser(), require_flag("normalize", normalize)
    with naming_file(file, "channel"):
        if file.suffix.lower() in _TABLES:
            return read_path_table(file, normalize)
        return channels_of(read_archive(file))


def save_channels(
    path: str | PathLike[str], channels: Channels, *, overwrite: bool = False
) -> None:
    """Write an array file (.npz, .mat) or a path table (.csv) that `load_channels` reads back.

    A panel cannot tell its front from its back, so azimuths are written within [0, pi].
    """
    file = Path(str(path)).expanduser()
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists. Choose another name, or pass overwrite=True.")
    if file.suffix.lower() == ".csv":
        write_path_table(file, channels)
    elif file.suffix.lower() in (".npz", ".mat"):
        write_arrays(file, arrays_of(channels))
    else:
        raise InputError(f"{file} is of an unknown kind. Use .npz, .mat or .csv.")
