"""Compiled code, kept on disk.

A file holds one function and is named after everything that its code depends on. It is written
under another name and then renamed, and carries a checksum. So runs need no lock, and a disk that
is full, read-only or damaged only makes the next run compile again.
"""

import ast
import ctypes
import gc
import hashlib
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic, register_jitable

from unfold.kernels.width import WIDTH

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_BYTES = 32
_OBJECTS_PER_COLLECTION = 200_000
# No checks for division by zero, and no reference counts.
KERNEL_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


@cache
def _source(module: str) -> bytes:
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


@cache
def _imports(module: str) -> list[str]:
    """Every name in this package that a module imports, whether or not it is a module."""
    names = []
    for statement in ast.parse(_source(module)).body:
        if isinstance(statement, ast.ImportFrom):
            names += [
                f"{statement.module}",
                *(f"{statement.module}.{x.name}" for x in statement.names),
            ]
        elif isinstance(statement, ast.Import):
            names += [each.name for each in statement.names]
    return [name for name in names if name.startswith("unfold.") and _source(name)]


@cache
def source_digest(module: str) -> str:
    """Of a module, and of all in this package that it imports from, directly or not."""
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += _imports(name)
    return hashlib.sha256(b"".join(map(_source, sorted(found)))).hexdigest()


def _folders() -> list[Path]:
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "unfold"]
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return [_PACKAGE / "kernels" / "__pycache__", Path(personal) / "ma-unfold"]


def read_cached(name: str) -> Any:
    """What `write_cached` has stored under this name, or None."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(name.encode() + data).digest():
                return pickle.loads(data)
    return None


def write_cached(name: str, contents: Any) -> None:
    """In the first folder that takes it, if any does."""
    data = serialize.dumps(contents)
    for folder in _folders():
        # Not by tempfile, which on Windows retries an unwritable folder almost without end.
        scratch = folder / f".partial-{uuid.uuid4().hex}"
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                scratch.write_bytes(hashlib.sha256(name.encode() + data).digest() + data)
                scratch.replace(folder / name)
            finally:
                scratch.unlink(missing_ok=True)
            return


class _Progress:
    """One line while kernels compile, with a dot for each. They compile their callees first."""

    def __init__(self) -> None:
        self.depth, self.announced = 0, False

    def __enter__(self) -> None:
        if not self.depth:
            first = "Compiling the kernels for this machine, once for all problems "
            print("and more " if self.announced else first, end="", file=sys.stderr, flush=True)
        self.depth, self.announced = self.depth + 1, True

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        print(".", end="" if self.depth else "\n", file=sys.stderr, flush=True)


_progress = _Progress()


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Numba makes so many objects that Python would spend a ninth of the time searching them."""
    usual = gc.get_threshold()
    gc.set_threshold(max(usual[0], _OBJECTS_PER_COLLECTION) if usual[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


class _Compiled:
    """A function's machine code for each list of argument types."""

    def __init__(self, function: Callable[..., Any], from_python: bool) -> None:
        self.function, self.from_python = function, from_python
        self.name = function.__module__, function.__name__
        self.digest = source_digest(function.__module__)  # now, before the file can change
        self._results: dict[Any, tuple[str, Any]] = {}
        _known[self.name] = self

    def symbol(self, kinds: tuple[Any, ...]) -> str:
        """Its name in machine code and on disk, made of all that its code depends on."""
        versions = sys.version, numba.__version__, llvmlite.__version__
        processor = cpu_target.target_context.codegen().magic_tuple()
        identity = self.digest, self.name, kinds, WIDTH, processor, versions
        return f"{self.name[1]}_{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}"

    def cell(self, kinds: tuple[Any, ...]) -> str:
        """The symbol of a word that holds its address, or 0 until it has been needed."""
        if (name := f"address_of_{self.symbol(kinds)}") not in _cells:
            _cells[name] = _Cell(self, kinds, ctypes.c_void_p())
            llvmlite.binding.add_symbol(name, ctypes.addressof(_cells[name].address))
        return name

    def result(self, kinds: tuple[Any, ...]) -> tuple[str, Any]:
        """The symbol under which other code calls it, and Numba's CompileResult."""
        with global_compiler_lock:
            if kinds not in self._results:
                self._results[kinds] = self._load(kinds)
            return self._results[kinds]

    def _load(self, kinds: tuple[Any, ...]) -> tuple[str, Any]:
        context, symbol = cpu_target.target_context, self.symbol(kinds)
        if (stored := read_cached(f"{symbol}.kernel")) is None:
            with _progress, _rare_collections():
                result = self._compile(kinds)
            write_cached(f"{symbol}.kernel", (_needed_by(result), result._reduce()))
        else:
            for name, argument_types, is_lazy in stored[0]:
                import_module(name[0])
                (_known[name].cell if is_lazy else _known[name].result)(argument_types)
            context.refresh()
            result = CompileResult._rebuild(context, *stored[1])
        llvmlite.binding.add_symbol(symbol, _address_of(result))
        return symbol, result

    def _compile(self, kinds: tuple[Any, ...]) -> Any:
        wrapping = {"nogil": True} if self.from_python else {"no_cpython_wrapper": True}
        dispatcher = numba.njit(**KERNEL_OPTIONS, **wrapping)(self.function)
        dispatcher.compile(kinds)
        return dispatcher.overloads[kinds]


class _Cell(NamedTuple):
    """Through this, a `lazy_unit` is called with arguments of these kinds."""

    compiled: _Compiled
    kinds: tuple[Any, ...]
    address: ctypes.c_void_p


_known: dict[tuple[str, str], _Compiled] = {}
_cells: dict[str, _Cell] = {}


def _address_of(result: Any) -> int:
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _needed_by(result: Any) -> list[tuple[tuple[str, str], Any, bool]]:
    """The units that it calls: each one's name, its argument types, and whether it is lazy."""
    module = result.library._final_module
    declared = {each.name for each in (*module.functions, *module.global_variables)}
    linked = [
        (name, kinds, False)
        for name, other in _known.items()
        for kinds, (symbol, _) in other._results.items()
        if symbol in declared
    ]
    return linked + [(x.compiled.name, x.kinds, True) for k, x in _cells.items() if k in declared]


class NotCompiledError(Exception):
    """A kernel has reached a `lazy_unit` for the first time. `mend` it, and begin again."""

    def mend(self) -> None:
        """Compile that unit, or read it from disk."""
        compiled, kinds, address = _cells[self.args[0]]
        address.value = _address_of(compiled.result(kinds)[1])


# `@kernel` marks a small function that only other kernels call. It is compiled into each of them.
kernel = register_jitable(**KERNEL_OPTIONS)


def unit(function: Callable[..., Any]) -> Any:
    """A large kernel, compiled by itself. Its callers then need not optimise it all over again."""
    compiled = _Compiled(function, from_python=False)

    def typed(_: Any, *given: Any) -> Any:
        kinds = tuple(map(types.unliteral, given))
        symbol, result = compiled.result(kinds)
        returned = result.signature.return_type

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(returned, kinds)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return _call(context, builder, callee, signature, values)

        return returned(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(typed)


def lazy_unit(function: Callable[..., None]) -> Any:
    """A `unit` without a result, which is compiled only once a solve has reached it.

    That shortens the first run of all that never do. See `NotCompiledError`.
    """
    compiled = _Compiled(function, from_python=False)

    def typed(_: Any, *given: Any) -> Any:
        kinds = tuple(map(types.unliteral, given))
        name = compiled.cell(kinds)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(types.none, kinds).as_pointer()
            module = builder.module
            callee = builder.load(module.globals.get(name) or ir.GlobalVariable(module, kind, name))
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, callee)):
                context.call_conv.return_user_exc(builder, NotCompiledError, (name,))
            return _call(context, builder, callee, signature, values)

        return types.none(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(typed)


def _call(context: Any, builder: Any, callee: Any, signature: Any, values: Any) -> Any:
    """Emit the call of a unit, and hand on any error that it raises."""
    kinds, arguments = tuple(signature.args[0]), cgutils.unpack_tuple(builder, values[0])
    status, value = context.call_conv.call_function(
        builder, callee, signature.return_type, kinds, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return value


def entry(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that Python calls, always with the argument types of the first call."""
    compiled, lock = _Compiled(function, from_python=True), threading.Lock()
    loaded: list[Any] = []

    def call(*arguments: Any) -> Any:
        if not loaded:
            with lock:
                loaded.append(compiled.result(tuple(map(numba.typeof, arguments)))[1].entry_point)
        return loaded[0](*arguments)

    return call
