"""Named arrays in NumPy's and MATLAB's files. Sizes are checked first, and no code is run."""

import math
import re
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy.io import loadmat, savemat, whosmat
from scipy.io.matlab import matfile_version, varmats_from_mat

from unfold.errors import InputError
from unfold.files import replacing
from unfold.formats.matlab_text import text_cells
from unfold.formats.nesting import Arrays, from_hdf5, from_scipy
from unfold.limits import require_stored_size

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_LABELS = ("channel_label", "user_label")
_LARGEST_MAT_ARRAY = 2**31


def read_archive(path: Path, nested: bool = False) -> Arrays:
    """The arrays of a .npz, .mat or .hdf5 file; if `nested`, also those in structs and cells."""
    if path.suffix.lower() == ".npz":
        return _read_npz(path)
    if path.suffix.lower() not in (".mat", ".hdf5", ".h5"):
        raise InputError(
            "The kind of file is unknown. Use .npz, .mat, .hdf5, .csv, .json, .str or .paths.p2m."
        )
    return _read_mat(path, nested)


def _read_npz(path: Path) -> Arrays:
    """A file from numpy.savez. An array of objects is left out, since it would be unpickled."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                headers = {name: _npy_header(archive, name) for name in archive.namelist()}
                plain = {name: shape for name, (shape, safe) in headers.items() if safe}
                _require_sizes(plain.values())
                return {n.removesuffix(".npy"): npy.read_array(archive.open(n)) for n in plain}
        except InputError:
            raise
        except Exception:  # zip, zlib and NumPy each have errors of their own
            raise InputError("Not a whole archive of numeric arrays. Use numpy.savez.") from None


def _npy_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], bool]:
    with archive.open(name) as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
    return (*shape, math.ceil(dtype.itemsize / 16)), not dtype.hasobject


def _read_mat(path: Path, nested: bool) -> Arrays:
    """The numeric variables of a MATLAB file of any version, in MATLAB's shapes."""
    import h5py  # slow to import

    with path.open("rb") as file:
        try:
            if h5py.is_hdf5(path):
                with h5py.File(file) as hdf5:
                    return _read_hdf5(hdf5, nested, is_matlab=path.suffix.lower() == ".mat")
            listed = _list_variables(file)
            shapes = {n: shape for n, shape, kind in listed if kind in _NUMERIC or n in _LABELS}
            _require_sizes(shapes.values())
            holders = [
                n
                for n, _, kind in listed
                if nested and kind in ("struct", "cell") and n not in shapes
            ]
            arrays = loadmat(file, variable_names=[*shapes, *holders])
            inside = {k: x for name in holders for k, x in from_scipy(name, arrays[name]).items()}
            return {name: _from_matlab(arrays[name]) for name in shapes} | inside
        except InputError:
            raise
        except Exception:
            raise InputError("Not a whole MATLAB file. Write it with save(name, '-v7').") from None


def _list_variables(file: Any) -> list[tuple[str, tuple[int, ...], str]]:
    """Name, shape and class. One at a time, since whosmat fails on a string, table or datetime."""
    if matfile_version(file)[0] == 0:
        return whosmat(file)
    listed = []
    for _, variable in varmats_from_mat(file):
        with suppress(TypeError):
            listed += whosmat(variable)
    return listed


def _from_matlab(array: Any) -> NDArray[Any]:
    """Text comes padded with blanks or in cells, and a sparse matrix as an object of SciPy's."""
    if not isinstance(array, np.ndarray):
        return array.toarray()
    if array.dtype.hasobject:
        return np.array(["".join(map(str, np.ravel(x))) for x in array.flat]).reshape(array.shape)
    return np.char.rstrip(array) if array.dtype.kind == "U" else array


def _read_hdf5(file: Any, nested: bool, is_matlab: bool) -> Arrays:
    """Version 7.3 stores axes in reverse, and a complex number as a pair of fields."""
    import h5py

    if any(
        "OCTAVE_NEW_FORMAT" in getattr(file.get(name), "attrs", ())
        for name in file
        if isinstance(file.get(name, getlink=True), h5py.HardLink)
    ):
        raise InputError("This is Octave's own HDF5 format. Write it with save('-v7', name).")
    # Links and external storage would read other files than the one that was named.
    local = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]

    def is_numeric(data: Any) -> bool:
        kind = np.bytes_(data.attrs.get("MATLAB_class", "double")).decode()
        return kind in _NUMERIC and not (data.external or data.is_virtual or data.dtype.hasobject)

    def read(data: Any) -> Any:
        if not is_numeric(data):
            return None
        _require_sizes([data.shape])
        values: Any = np.empty((0, 0)) if data.attrs.get("MATLAB_empty") else np.asarray(data[()])
        values = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return values.T if is_matlab else values

    sets = {name: file[name] for name in local if isinstance(file[name], h5py.Dataset)}
    sets = {name: data for name, data in sets.items() if is_numeric(data)}
    _require_sizes(data.shape for data in sets.values())
    arrays = {name: read(data) for name, data in sets.items()}
    for name in local if nested else ():
        if name not in sets and not name.startswith("#"):
            arrays |= from_hdf5(name, file[name], read)
    return arrays


def _require_sizes(shapes: Iterable[tuple[int, ...]]) -> None:
    require_stored_size([math.prod(shape) for shape in shapes])


def write_arrays(path: Path, arrays: Mapping[str, NDArray[Any]]) -> None:
    """As .mat if the name says so, with [B] as a column, and otherwise as .npz."""
    with replacing(path) as scratch:
        if path.suffix.lower() == ".mat":
            named = _for_matlab(arrays)
            texts = [k for k, x in named.items() if x.dtype.kind == "U" and not _is_ascii(x)]
            cells = [text_cells(name, named.pop(name)) for name in texts]
            with scratch.open("wb") as file:
                savemat(file, named, oned_as="column")
                file.writelines(cells)
            return
        with zipfile.ZipFile(scratch, "w") as archive:  # numpy.savez reserves some names
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, values, allow_pickle=False)


def _is_ascii(texts: NDArray[Any]) -> bool:
    return "".join(texts.flat).isascii()


def matlab_name(name: str) -> str:
    """The nearest name that a MATLAB variable may have."""
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:60]


def _for_matlab(arrays: Mapping[str, NDArray[Any]]) -> Arrays:
    named: Arrays = {}
    for name, values in arrays.items():
        if values.nbytes >= _LARGEST_MAT_ARRAY:
            raise InputError(f"{name} exceeds the 2 GB of a .mat variable. Use .npz.")
        variable = matlab_name(name)
        while variable in named:
            variable += "_"
        named[variable] = values
    return named
