"""Sizes beyond which input is refused, before memory is taken for it."""

from unfold.errors import InputError

MAX_ANTENNAS = 128  # or users, on one side
MAX_PATHS = 4096  # in one channel, of all its users together
MAX_ARRAYS, MAX_SYSTEM_ANTENNAS, MAX_NUMBERS = 128, 1024, 32_768  # of a system's variables
MAX_FINISHED = 600  # real numbers, beyond which the finishing layer's dense matrix takes too long
MAX_SLOTS, MAX_OPTIONS = 4096, 4096
MAX_MOVES = 1024  # layouts at which pilots are planned
MAX_PORTS, MAX_CORNERS = 100_000, 256
MAX_SCENARIOS = 2**20  # that share one layout
# Entries of one array over all channels. With the angles that go with them, about 10 GB.
MAX_ENTRIES = 2**26


def require_channel_size(count: int, paths: int, entries: int) -> None:
    """For `count` channels of `paths` paths, each with `entries` gains."""
    if paths > MAX_PATHS:
        raise InputError(f"{paths} paths in a channel exceed {MAX_PATHS}. Keep the strongest ones.")
    if count * entries > MAX_ENTRIES:
        raise InputError(
            f"{count} channels of {entries} gains exceed {MAX_ENTRIES} gains in all. "
            f"Work on at most {MAX_ENTRIES // entries} channels at a time."
        )


def require_stored_size(entries: list[int]) -> None:
    """For a file whose arrays have these numbers of entries."""
    if max(entries, default=0) > MAX_ENTRIES or sum(entries) > 7 * MAX_ENTRIES:
        raise InputError(
            f"Its arrays hold up to {max(entries)} numbers, {sum(entries)} in all; the limit is "
            f"{MAX_ENTRIES} each. Split the file, and save only the channels' arrays."
        )


def require_result_size(count: int, antennas: int) -> None:
    """For `count` results that may each hold a square matrix of this size."""
    most = 4 * MAX_ENTRIES // antennas**2
    if count > most:
        raise InputError(
            f"The results for {count} channels of {antennas} antennas would exceed 4 GB. "
            f"Work on at most {most} channels at a time."
        )
