"""Channels from and to files."""

from os import PathLike
from pathlib import Path

from unfold.channels.model import Channels
from unfold.errors import InputError, naming_file, require_flag
from unfold.formats.archives import read_archive, write_arrays
from unfold.formats.arrays import arrays_of, channels_of
from unfold.formats.conventions import Format
from unfold.formats.tables import read_insite_paths, read_path_table, write_path_table

_TABLES = dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_path_table) | {
    ".p2m": read_insite_paths
}


def load_channels(
    path: str | PathLike[str], *, normalize: bool | None = None, format: Format | None = None
) -> Channels:
    """Every channel in an array file (.npz, .mat), a path table (.csv) or InSite's .paths.p2m.

    `normalize` scales each link to unit power: by default those of a list of paths, and not those
    of an array file. `format` says what the file does not; see docs/channel-files.md.
    """
    file, format = Path(str(path)).expanduser(), format or Format()
    if not isinstance(format, Format):
        raise InputError('format must be an unfold.Format, such as Format(angle_unit="deg").')
    suffix = file.suffix.lower()
    normalize = require_flag("normalize", suffix in _TABLES if normalize is None else normalize)
    with naming_file(file, "channel"):
        if suffix in _TABLES:
            channels = _TABLES[suffix](file, format)
        else:
            channels = channels_of(read_archive(file), format, suffix == ".mat")
    return channels.normalized() if normalize else channels


def save_channels(
    path: str | PathLike[str], channels: Channels, *, overwrite: bool = False
) -> None:
    """Write an array file (.npz, .mat) or a path table (.csv) that `load_channels` reads back."""
    file = Path(str(path)).expanduser()
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists. Choose another name, or pass overwrite=True.")
    if file.suffix.lower() == ".csv":
        write_path_table(file, channels)
    elif file.suffix.lower() in (".npz", ".mat"):
        write_arrays(file, arrays_of(channels))
    else:
        raise InputError(f"{file} is of an unknown kind. Use .npz, .mat or .csv.")
