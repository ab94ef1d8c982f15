"""The file of a trained model. It holds only tensors and plain values."""

import warnings
import zipfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from unfold.errors import InputError
from unfold.files import plain, replacing

# A version also fixes what the weights mean: the coefficients, their ranges and their equations.
# Each one so far has added a preset of `network.architecture`.
FORMAT_VERSION = 4
_FOLDER_FLAG = 0x10  # of a zip member, whose bytes PyTorch would then leave unread


class DamagedError(InputError):
    """A checkpoint's bytes are not those that were written."""


def write_checkpoint(
    path: Path,
    description: Mapping[str, Any],
    network: torch.nn.Module,
    config: Mapping[str, Any],
    step: int,
    optimizer: Mapping[int, Any] | None = None,
) -> None:
    """Write `network`, which `description` says how to build, after `step` steps with `config`.

    Only an unfinished run has an `optimizer` state.
    """
    contents = {
        "format_version": FORMAT_VERSION,
        **description,
        "state_dict": {name: value.cpu() for name, value in network.state_dict().items()},
        "config": plain(config),
        "step": step,
    }
    if optimizer is not None:
        contents["optimizer"] = optimizer
    with replacing(path) as scratch:
        try:
            torch.save(contents, scratch)
        except RuntimeError:  # how PyTorch reports a full disk
            raise OSError("The disk did not take the whole file") from None


def read_shipped(path: Path) -> dict[str, Any]:
    """`read_checkpoint`, which takes longer than solving a few channels, once for these bytes."""
    return _read_once(path, path.read_bytes())


@lru_cache(maxsize=32)
def _read_once(path: Path, _bytes: bytes) -> dict[str, Any]:
    return read_checkpoint(path)


def _unpickled(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # the unpickler fails in many ways on a foreign file
        return None


def _is_intact(path: Path) -> bool:
    """PyTorch writes a zip archive with checksums, but reads it without looking at them."""
    if not zipfile.is_zipfile(path):  # its older format has none
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            if any(each.external_attr & _FOLDER_FLAG and each.file_size for each in members):
                return False
            # torch.serialization.set_crc32_options(False) leaves them all at 0.
            return not any(each.CRC for each in members) or archive.testzip() is None
    except Exception:  # zip and zlib have errors of their own
        return False


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The dictionary in a checkpoint of a known format. No code from the file is run."""
    if not path.is_file():
        raise InputError(f"There is no checkpoint {path}. Give the model.ckpt that train.py wrote.")
    if not _is_intact(path):
        raise DamagedError(f"{path} is damaged: a checksum fails. Copy it again, or train again.")
    contents = _unpickled(path)
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a whole checkpoint. Give a model.ckpt from train.py.")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads 1 to {FORMAT_VERSION}. "
            "Upgrade ma-unfold."
        )
    return dict(contents)
