"""Records what PyTorch does for one channel, and replays it in a graph.

A tensor is known by its storage, shape and strides. Views therefore need no rules, and a write
into a view reaches every tensor that shares it. Whatever does not depend on an input is recorded
by value, so two tapes are equal only if all their constants are.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from unfold.backends.compiler import functions
from unfold.backends.compiler.instructions import Op
from unfold.backends.compiler.primitives import Graph, Ids, UnsupportedError, Value
from unfold.backends.compiler.rules import BITWISE, FACTORIES, MOVES, RULES
from unfold.model import singular

# An operator's line is looked for outside these. Calls only pass through `singular`.
_LIBRARIES = str(Path(torch.__file__).parent), str(Path(__file__).parent), singular.__file__
_BRANCHES = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero"}


class Traced(NamedTuple):
    """A tensor that depends on the inputs. Offset and strides count its own elements."""

    storage: int
    dtype: torch.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    is_conj: bool
    is_neg: bool


class Constant(NamedTuple):
    """A tensor that does not."""

    data: bytes
    dtype: str
    shape: tuple[int, ...]

    def array(self) -> Any:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


class Step(NamedTuple):
    """One operator. A tuple among its arguments stands for a list."""

    operator: Any
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...]
    results: tuple[Traced, ...]
    has_gradient: bool


@cache
def _name(operator: Any) -> str:
    return str(operator.overloadpacket.__name__).removesuffix("_")


@cache
def _leaves_no_step(operator: Any) -> bool:
    """Whether it makes a view or a new tensor. One that draws random numbers is refused."""
    name = _name(operator)
    if torch.Tag.nondeterministic_seeded in operator.tags:
        raise _located("drawing random numbers", _users_line())
    is_view = name == "_unsafe_view" or torch.Tag.inplace_view in operator.tags
    return bool(is_view or (operator.is_view and name != "detach") or name in FACTORIES)


def _users_line() -> tuple[str, int]:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return ("", 0) if frame is None else (frame.f_code.co_filename, frame.f_lineno)


def _located(what: object, line: tuple[str, int]) -> UnsupportedError:
    return UnsupportedError(f"{what} at {Path(line[0]).name}, line {line[1]}")


class Tape(TorchDispatchMode):
    """Use `recording`. Inputs are declared with `watch`."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.lines: list[tuple[str, int]] = []
        # For each storage, how many real numbers it has, and their first values.
        self.storages: list[tuple[int, Constant | None]] = []
        self.used: set[int] = set()
        self._numbers: dict[int, int] = {}
        self._alive: list[Tensor] = []  # so that no address is used twice

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import it, which takes seconds

    @contextmanager
    def recording(self) -> Iterator[None]:
        """While this is open, the operators that touch an input are noted."""
        with torch.enable_grad(), _Exits(self), self:
            yield

    def is_traced(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.untyped_storage().data_ptr() in self._numbers
        return isinstance(value, list | tuple) and any(map(self.is_traced, value))

    def watch(self, tensor: Tensor, keep_values: bool = False) -> Traced:
        """Follow the whole storage of `tensor` from now on."""
        storage = tensor.untyped_storage()
        if tensor.numel() == 0:
            return Traced(-1, tensor.dtype, tuple(tensor.shape), (), 0, False, False)
        if storage.data_ptr() not in self._numbers:
            dtype = tensor.dtype.to_real()
            whole = torch.empty(0, dtype=dtype, device="cpu").set_(storage) if keep_values else None
            self._numbers[storage.data_ptr()] = len(self.storages)
            self.storages.append((storage.nbytes() // dtype.itemsize, self.described(whole, True)))
            self._alive.append(tensor)
        layout = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        number = self._numbers[storage.data_ptr()]
        return Traced(number, tensor.dtype, *layout, tensor.is_conj(), tensor.is_neg())

    def described(self, value: Any, constant: bool = False) -> Any:
        """An argument or a result in a form that can be hashed."""
        if isinstance(value, list | tuple):
            return tuple(map(self.described, value))
        if not isinstance(value, Tensor):
            return value
        if not constant and self.is_traced(value):
            traced = self.watch(value)
            self.used.add(traced.storage)
            return traced
        array = value.numpy(force=True)
        return Constant(array.tobytes(), array.dtype.str, array.shape)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = _name(func), kwargs or {}
        if name == "_linalg_check_errors":
            return None
        if _leaves_no_step(func) or not self.is_traced((args, *kwargs.values())):
            result = func(*args, **kwargs)
            return result.zero_() if "empty" in name else result
        if name in _BRANCHES or (name == "index" and self._has_traced_mask(args[1])):
            raise _located("a branch, number or shape that depends on the data", _users_line())
        if name not in RULES and name not in MOVES:
            raise _located(f"the operator {name}", _users_line())
        if name in BITWISE and any(getattr(x, "dtype", torch.bool) != torch.bool for x in args):
            raise _located(f"{name} on integers", _users_line())
        written = kwargs.get("out", args[0] if func._schema.is_mutable else None)
        if isinstance(written, Tensor):
            self.watch(written, keep_values=True)
        keywords = tuple((key, self.described(x)) for key, x in kwargs.items() if key != "out")
        arguments = self.described(args)
        result = args[0].clone() if name == "detach" else func(*args, **kwargs)
        results = tuple(map(self.watch, result if isinstance(result, tuple | list) else [result]))
        self.steps.append(Step(func, arguments, keywords, results, torch.is_grad_enabled()))
        self.lines.append(_users_line())
        return result

    def _has_traced_mask(self, indices: list[Tensor | None]) -> bool:
        return any(x is not None and x.dtype == torch.bool and self.is_traced(x) for x in indices)


class _Exits(TorchFunctionMode):
    """Catches the ways out of PyTorch, which no operator announces."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "tolist", "__array__", "__dlpack__") and self.tape.is_traced(args[0]):
            raise _located("a call of NumPy or tolist", _users_line())
        # Compiled singular values come from the Gram matrix, and lack the digits for a rank.
        if name == "linalg_matrix_rank" and self.tape.is_traced(args[0]):
            raise _located("matrix_rank", _users_line())
        return func(*args, **(kwargs or {}))


class Replay:
    """The numbers in each storage of a tape, as ids of a graph."""

    def __init__(self, tape: Tape, graph: Graph) -> None:
        self.tape, self.graph = tape, graph
        self.memory = [
            np.zeros(size, np.int64) if first is None else graph.constant(first.array())
            for size, first in tape.storages
        ]

    def run(self) -> None:
        """All steps, after the inputs have been written."""
        for step, line in zip(self.tape.steps, self.tape.lines, strict=True):
            try:
                results = self._results(step)
            except UnsupportedError as error:
                raise _located(error, line) from None
            except (TypeError, ValueError, IndexError, AttributeError):
                raise _located(f"this form of {_name(step.operator)}", line) from None
            results = results if isinstance(results, tuple) else (results,)
            # Further results are LAPACK's by-products, such as an error code, and stay 0.
            for target, value in zip(step.results, results, strict=False):
                self.write(target, value if step.has_gradient else value.by_parts(Op.HOLD))

    def _results(self, step: Step) -> Any:
        name, arguments = _name(step.operator), step.arguments
        indices = MOVES.get(name)
        if indices is None or any(_holds_traced(arguments[k]) for k in indices):
            if name not in RULES:
                raise UnsupportedError(f"{name} with computed indices")
            keywords = {key: self.read(x) for key, x in step.keywords}
            return RULES[name](*map(self.read, arguments), **keywords)
        if name.startswith(("index_put", "_index_put")) and arguments[3:4] == (True,):
            raise UnsupportedError("index_put with accumulate")
        given = [self._id_tensors(x, k in indices) for k, x in enumerate(arguments)]
        if name == "scatter" and not isinstance(given[3], Tensor):
            return RULES[name](*map(self.read, arguments))
        ids = step.operator(*given, **dict(step.keywords)).numpy()
        return Value(self.graph, ids.real.astype(np.int64), ids.imag.astype(np.int64))

    def _id_tensors(self, argument: Any, is_index: bool) -> Any:
        if not isinstance(argument, Traced | Constant):
            listed = isinstance(argument, tuple)
            return [self._id_tensors(x, is_index) for x in argument] if listed else argument
        if is_index and isinstance(argument, Constant):
            return torch.from_numpy(argument.array().copy())
        value = self.read(argument)
        return torch.from_numpy(np.array(value.re + 1j * value.im))

    def _parts(self, tensor: Traced) -> list[Ids]:
        width, memory = 1 + tensor.dtype.is_complex, self.memory[tensor.storage]
        strides = [stride * width * memory.itemsize for stride in tensor.strides]
        starts = range(tensor.offset * width, (tensor.offset + 1) * width)
        return [as_strided(memory[start:], tensor.shape, strides) for start in starts]

    def read(self, argument: Any) -> Any:
        """A Value for a tensor, and anything else as it is."""
        if isinstance(argument, Constant):
            return Value(self.graph, np.zeros((), np.int64)).like(argument.array())
        if not isinstance(argument, Traced):
            return list(map(self.read, argument)) if isinstance(argument, tuple) else argument
        if argument.storage < 0:  # it has no entries
            return Value(self.graph, np.zeros(argument.shape, np.int64))
        value = Value(self.graph, *(part.copy() for part in self._parts(argument)))
        value = value.conj() if argument.is_conj else value
        return -value if argument.is_neg else value

    def write(self, target: Traced, value: Value) -> None:
        """Store `value`, cast to the type of `target`."""
        if target.storage < 0:
            return
        if target.dtype == torch.bool:
            value = 1 - value.equals(0)
        elif not (target.dtype.is_floating_point or target.dtype.is_complex):
            value = functions.truncate(value.real)
        value = value.conj() if target.is_conj else value
        value = -value if target.is_neg else value
        for part, ids in zip(self._parts(target), (value.re, value.im), strict=False):
            part[...] = ids.reshape(target.shape) if ids.size == part.size else ids


def _holds_traced(argument: Any) -> bool:
    if isinstance(argument, Traced | Constant):
        return isinstance(argument, Traced)
    return isinstance(argument, tuple) and any(map(_holds_traced, argument))
