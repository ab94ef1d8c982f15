"""Channels from and to files."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

from unfold.channels.model import Channels
from unfold.errors import InputError, naming_file, require_flag, warn
from unfold.formats.archives import read_archive, write_arrays
from unfold.formats.arrays import arrays_of, channels_of
from unfold.formats.conventions import Format
from unfold.formats.delimited import read_text
from unfold.formats.insite import read_paths
from unfold.formats.powers import includes_tx_power, without_tx_power
from unfold.formats.stacks import listing_of_arrays, lists_paths
from unfold.formats.tables import Listing, channels_of_listing, listing_of_text, write_path_table
from unfold.formats.tools import listing_by_tool
from unfold.formats.wide import is_wide, listing_of_wide_arrays, listing_of_wide_text

_TEXTS = (".csv", ".tsv", ".txt", ".dat", ".str", ".p2m", ".json")
_OWN_ARRAYS = ("theta_rx", "port_channels")
# With one of these keys, a file was not written to our conventions.
_FOREIGN = ("columns", "units", "angle_unit", "elevation")


class Reading(NamedTuple):
    """The channels in a file, and the conventions by which they were read."""

    channels: Channels
    conventions: dict[str, str]


def load_channels(
    path: str | PathLike[str], *, normalize: bool | None = None, format: Format | None = None
) -> Channels:
    """Every channel in an array file (.npz, .mat, .hdf5), a path table, or a simulator's output.

    `normalize` scales each link to unit power: by default those of a list of paths, and not those
    of an array file, or with `format.tx_power_dbm`. `format` says what the file does not; see
    docs/channel-files.md.
    """
    return read_channels(path, normalize, format).channels


def read_channels(
    path: str | PathLike[str], normalize: bool | None, format: Format | None
) -> Reading:
    """`load_channels`, with what was understood."""
    file, format = Path(str(path)).expanduser(), format or Format()
    if not isinstance(format, Format):
        raise InputError('format must be an unfold.Format, such as Format(angle_unit="deg").')
    if (
        normalize is not None
        and require_flag("normalize", normalize)
        and format.tx_power_dbm is not None
    ):
        raise InputError(
            "channels.format.tx_power_dbm has no effect on links that are scaled to unit power. "
            "Drop it, or channels.normalize."
        )
    with naming_file(file, "channel"):
        channels, listing = _read(file, format)
    used = format if listing is None else listing.format
    conventions = used.conventions(is_list=listing is not None)
    _say_assumptions(file, format, used, conventions, has_paths=channels.ports is None)
    if normalize is None:
        normalize = listing is not None and format.tx_power_dbm is None
    conventions["link powers"] = "scaled to 1" if normalize else _say_powers(file, listing)
    return Reading(channels.normalized() if normalize else channels, conventions)


def _read(file: Path, format: Format) -> tuple[Channels, Listing | None]:
    """The channels; and the list of paths that they are made of, unless they are arrays."""
    suffix, unused = file.suffix.lower(), ["seed"] * (format.phases != "random")
    if suffix == ".p2m":
        table, unused = read_paths(read_text(file)), [*unused, "columns", "axes", "tool"]
        known = format.with_defaults({"power": "db"}, arrival="physical", phase_lag=False)
        listing = Listing(table, known, {name: name for name in table.numbers}, is_received=True)
    elif suffix in _TEXTS:
        text, unused = read_text(file), [*unused, "axes"]
        format = format.with_defaults({}, tool="qd") if suffix == ".json" else format
        of_text = listing_of_wide_text if is_wide(format) else listing_of_text
        listing = listing_by_tool(file, text, format) or of_text(text, format)
    else:
        arrays = read_archive(file)
        if format.columns is not None or not any(name in arrays for name in _OWN_ARRAYS):
            arrays = read_archive(file, nested=True)
        by_tool = listing_by_tool(file, arrays, format)
        if by_tool is None and not lists_paths(format):
            return channels_of(arrays, format, suffix == ".mat"), None
        of_arrays = listing_of_wide_arrays if is_wide(format) else listing_of_arrays
        listing = by_tool or of_arrays(arrays, format)
    unused += ["users_from"] * ("user" not in listing.table.labels)
    unused += ["nodes"] * (listing.format.tool != "qd")
    format.require_applied("this list of paths", unused, listing.table.numbers)
    return without_tx_power(channels_of_listing(listing), listing), listing


def _say_powers(file: Path, listing: Listing | None) -> str:
    """What links that are not scaled mean, with a warning if they are no path gains."""
    if listing is not None and listing.format.tx_power_dbm is not None:
        return f"as in the file, minus the transmit power of {listing.format.tx_power_dbm:g} dBm"
    if listing is None or not includes_tx_power(listing):
        return "as in the file"
    warn(
        f"{file.name} lists received powers, and does not state the transmit power. So each gain "
        "and SNR is too high by that power. Give it as channels.format.tx_power_dbm."
    )
    return "as in the file, with the transmit power in them"


def _say_assumptions(
    file: Path, given: Format, used: Format, conventions: dict[str, str], has_paths: bool
) -> None:
    """A wrong sign of either mirrors every layout, and no number would show it."""
    open_ = {}
    if used.arrival is None:
        open_["arrival"] = f"arrival angles are {conventions['arrival']}"
    if used.phase_lag is None and "file" in used.phases:
        open_["phase_lag"] = "a gain is exp(+j phase) times its size"
    if open_ and has_paths and set(given.given_keys()) & set(_FOREIGN):
        keys = " and ".join(f"channels.format.{key}" for key in open_)
        warn(
            f"For {file.name} it is assumed that {', and that '.join(open_.values())}. A wrong "
            f"sign mirrors the layouts. State {keys} to confirm or change that."
        )


def save_channels(
    path: str | PathLike[str], channels: Channels, *, overwrite: bool = False
) -> None:
    """Write an array file (.npz, .mat) or a path table (.csv) that `load_channels` reads back.

    H comes back as it is, from a table with `normalize=False`. What a table cannot hold is refused.
    """
    file = Path(str(path)).expanduser()
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists. Choose another name, or pass overwrite=True.")
    if file.suffix.lower() == ".csv":
        write_path_table(file, channels)
    elif file.suffix.lower() in (".npz", ".mat"):
        write_arrays(file, arrays_of(channels, for_matlab=file.suffix.lower() == ".mat"))
    else:
        raise InputError(f"{file} is of an unknown kind. Use .npz, .mat or .csv.")
