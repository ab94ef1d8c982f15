"""A graph of real scalar operations, built a whole array at a time.

A number is known by its id, so reshaping and indexing are NumPy's work and cost nothing later.
"""

from collections.abc import Callable
from functools import reduce
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unfold.backends.compiler.instructions import Op

Ids = NDArray[np.int64]
ZERO, ONE = 0, 1
LONGEST_CHAIN = 32
MOST_GRAPH_OPERATIONS = 20_000_000
_MOST_SHARED = 1_000_000  # single operations that are remembered, at about 200 bytes each


class UnsupportedError(Exception):
    """Something cannot be compiled. The message says what, as the subject of a sentence."""


class Node(NamedTuple):
    """Elementwise on equally long `arguments`, or one matrix operation of these `sizes`."""

    operation: int
    results: Ids
    arguments: tuple[Ids, ...]
    sizes: tuple[int, ...] = ()

    def part(self, kept: Any) -> "Node":
        """Of an elementwise one, the numbers that a mask or an index picks."""
        return Node(self.operation, self.results[kept], tuple(x[kept] for x in self.arguments))


class Graph:
    """Folds zeros, ones and double negations, and shares repeated operations.

    With `written_out`, small matrix products become single operations, and sums become chains that
    fuse with their products. That suits a program that is cut into segments or made machine code.
    Each single operation is then also shared, whatever its signs: a - b and b - a are worked out
    once, and so are the two halves of a Hermitian matrix.
    """

    def __init__(self, written_out: bool = False) -> None:
        self.written_out = written_out
        self.count, self.nodes = 2, list[Node]()
        self.constants = {0.0: ZERO, 1.0: ONE}
        self.radicands: dict[int, int] = {}  # of the roots that norms have taken
        self._known: dict[Any, Ids] = {}
        self._negation = np.full(1024, -1)
        self._negation[ZERO] = ZERO
        self._made_by = np.full(1024, Op.CONSTANT, np.int8)  # also for an input
        self._singles: dict[tuple[int, ...], int] = {}

    def fresh(self, count: int) -> Ids:
        """Ids for new numbers."""
        self.count += count
        if self.count > MOST_GRAPH_OPERATIONS:
            raise UnsupportedError(f"a computation of over {MOST_GRAPH_OPERATIONS:,} operations")
        if self.count > len(self._negation):
            self._negation = np.concatenate([self._negation, np.full(self.count, -1)])
            self._made_by = np.pad(self._made_by, (0, self.count), constant_values=Op.CONSTANT)
        return np.arange(self.count - count, self.count)

    def constant(self, values: ArrayLike) -> Ids:
        """The ids of these real numbers."""
        distinct, places = np.unique(np.asarray(values, float), return_inverse=True)
        for value in distinct.tolist():
            key = value if value == value else np.nan  # one NaN object, which a dictionary finds
            if key not in self.constants:
                self.constants[key] = int(self.fresh(1)[0])
        ids = [self.constants[x if x == x else np.nan] for x in distinct.tolist()]
        return np.array(ids, np.int64)[places].reshape(np.shape(values))

    def apply(self, operation: int, *arguments: Ids) -> Ids:
        """An elementwise operation, with broadcasting."""
        broadcast = np.broadcast_arrays(*arguments)
        flat = tuple(each.ravel() for each in broadcast)
        result = self._folded(operation, *flat)
        needed = result < 0
        if needed.any():
            flat = tuple(each[needed] for each in flat)
            if self.written_out and self.count < _MOST_SHARED:
                result[needed] = self._with_signs_outside(operation, flat)
            else:
                result[needed] = self._elementwise(operation, flat)
        return result.reshape(broadcast[0].shape)

    def _elementwise(self, operation: int, arguments: tuple[Ids, ...]) -> Ids:
        made = self.emit(operation, arguments, len(arguments[0]))
        self._made_by[made] = operation
        if operation == Op.NEG:
            self._negation[made], self._negation[arguments[0]] = arguments[0], made
        return made

    def _with_signs_outside(self, operation: int, arguments: tuple[Ids, ...]) -> Ids:
        """One form for all operations that give the same number, or its negative."""
        if operation not in (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.SIN, Op.COS, Op.HOLD):
            return self._shared(operation, *arguments)
        negative = np.array([self._made_by[x] == Op.NEG for x in arguments])
        plain = np.where(negative, self._negation[np.array(arguments)], arguments)
        if operation in (Op.ADD, Op.SUB):
            negative[1] ^= operation == Op.SUB
            order = plain + MOST_GRAPH_OPERATIONS * (self._made_by[plain] == Op.MUL)
            swapped = order[0] > order[1]  # a product comes second, where it fuses
            plain, negative = (np.where(swapped, x[::-1], x) for x in (plain, negative))
            result, alike = np.empty_like(plain[0]), negative[0] == negative[1]
            result[alike] = self._shared(Op.ADD, *plain[:, alike])
            result[~alike] = self._shared(Op.SUB, *plain[:, ~alike])
            flipped = negative[0]
        else:
            result = self._shared(operation, *(np.sort(plain, 0) if operation == Op.MUL else plain))
            flipped = np.logical_xor.reduce(negative) & (operation != Op.COS)
        if flipped.any():
            result[flipped] = self.apply(Op.NEG, result[flipped])
        return result

    def _shared(self, operation: int, *arguments: Ids) -> Ids:
        """Only those single operations are added that the graph lacks."""
        keys = list(zip(repeat(operation), *(each.tolist() for each in arguments)))
        if new := [key for key in dict.fromkeys(keys) if key not in self._singles]:
            made = self._elementwise(operation, tuple(np.array(new).T[1:]))
            self._singles.update(zip(new, made.tolist(), strict=True))
        return np.array([self._singles[key] for key in keys], np.int64)

    def emit(
        self, operation: int, arguments: tuple[Ids, ...], count: int, sizes: tuple[int, ...] = ()
    ) -> Ids:
        """The `count` results of a node, which is added unless it exists."""
        key = operation, sizes, *(each.tobytes() for each in arguments)
        if key not in self._known:
            self._known[key] = self.fresh(count)
            self.nodes.append(Node(operation, self._known[key], arguments, sizes))
        return self._known[key]

    def are_opposite(self, first: Ids, second: Ids) -> bool:
        """Whether `first` is known to be minus `second`."""
        return np.array_equal(self._negation[first], second)

    def _folded(self, operation: int, a: Ids, b: Any = None, c: Any = None) -> Ids:
        """The result where it needs no work, and -1 elsewhere."""
        if operation == Op.ADD:
            return np.where(a == ZERO, b, np.where(b == ZERO, a, -1))
        if operation == Op.SUB:
            return np.where(b == ZERO, a, np.where(a == ZERO, self._negation[b], -1))
        if operation == Op.MUL:
            by_one = np.where(a == ONE, b, np.where(b == ONE, a, -1))
            return np.where((a == ZERO) | (b == ZERO), ZERO, by_one)
        if operation == Op.DIV:
            return np.where((a == ZERO) | (b == ONE), a, -1)
        if operation == Op.SELECT:
            return np.where((a == ONE) | (b == c), b, np.where(a == ZERO, c, -1))
        if operation == Op.HOLD:
            return np.where(a <= ONE, a, -1)
        return self._negation[a] if operation == Op.NEG else np.full(len(a), -1)


class Value:
    """An array of real or complex numbers in a graph. A real one has ZERO as imaginary part."""

    __array_ufunc__ = None

    def __init__(self, graph: Graph, re: Ids, im: Ids | None = None) -> None:
        self.graph, self.re = graph, np.asarray(re)
        self.im = np.zeros_like(self.re) if im is None else np.asarray(im)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.re.shape

    @property
    def is_real(self) -> bool:
        return not self.im.any()

    @property
    def real(self) -> "Value":
        return Value(self.graph, self.re)

    @property
    def imag(self) -> "Value":
        return Value(self.graph, self.im)

    @property
    def T(self) -> "Value":
        return self.arranged(lambda x: x.swapaxes(-1, -2))

    @property
    def H(self) -> "Value":
        return self.conj().T

    def like(self, other: Any) -> "Value":
        """`other` as a Value, if it is a number or an array."""
        if isinstance(other, Value):
            return other
        imaginary = self.graph.constant(np.imag(other)) if np.iscomplexobj(other) else None
        return Value(self.graph, self.graph.constant(np.real(other)), imaginary)

    def arranged(self, function: Callable[[Ids], Any]) -> "Value":
        """Reshaped or indexed by a NumPy function."""
        return Value(self.graph, function(self.re), function(self.im))

    def __getitem__(self, index: Any) -> "Value":
        return self.arranged(lambda x: x[index])

    def apply(self, operation: int, *others: Any) -> "Value":
        """A primitive on real numbers."""
        arguments = [self, *map(self.like, others)]
        if not all(each.is_real for each in arguments):
            raise UnsupportedError("a real function of a complex number")
        return Value(self.graph, self.graph.apply(operation, *(each.re for each in arguments)))

    def by_parts(self, operation: int, *others: "Value") -> "Value":
        """A primitive on the real parts, and on the imaginary parts."""
        parts = zip(*((each.re, each.im) for each in (self, *others)), strict=True)
        return Value(self.graph, *(self.graph.apply(operation, *part) for part in parts))

    def plus_j(self, imaginary: "Value") -> "Value":
        """The complex number of two real ones."""
        return Value(self.graph, *np.broadcast_arrays(self.re, imaginary.re))

    def conj(self) -> "Value":
        return Value(self.graph, self.re, self.graph.apply(Op.NEG, self.im))

    def abs2(self) -> "Value":
        return self.real * self.real + self.imag * self.imag

    def where(self, condition: "Value", other: Any) -> "Value":
        """This where `condition` is not 0, and `other` elsewhere."""
        both = Value(self.graph, condition.re, condition.re)
        return both.by_parts(Op.SELECT, self, self.like(other))

    def __neg__(self) -> "Value":
        return self.by_parts(Op.NEG)

    def __add__(self, other: Any) -> "Value":
        return self.by_parts(Op.ADD, self.like(other))

    def __sub__(self, other: Any) -> "Value":
        return self.by_parts(Op.SUB, self.like(other))

    def __rsub__(self, other: Any) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: Any) -> "Value":
        other = self.like(other)
        if other.is_real:
            return self.by_parts(Op.MUL, Value(self.graph, other.re, other.re))
        if self.is_real:
            return other * self
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return (a * c - b * d).plus_j(a * d + b * c)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Value":
        other = self.like(other)
        if not other.is_real:
            return self * (other.conj() / other.abs2())
        return self.by_parts(Op.DIV, Value(self.graph, other.re, other.re))

    def __rtruediv__(self, other: Any) -> "Value":
        return self.like(other) / self

    def __lt__(self, other: Any) -> "Value":
        return self.apply(Op.LESS, other)

    def __gt__(self, other: Any) -> "Value":
        return self.like(other).apply(Op.LESS, self)

    def equals(self, other: Any) -> "Value":
        other = self.like(other)
        same = self.real.apply(Op.EQUAL, other.real)
        return same if self.is_real and other.is_real else same * self.imag.equals(other.imag)

    def folded(self, combine: Callable[["Value", "Value"], "Value"]) -> "Value":
        """The last axis, which is not empty, combined in pairs until one is left."""
        value = self
        while (length := value.shape[-1]) > 1:
            half = length // 2
            pairs = combine(value[..., :half], value[..., half : 2 * half])
            value = joined([pairs, value[..., 2 * half :]])
        return value[..., 0]

    def sum(self) -> "Value":
        """Over the last axis."""
        if self.graph.written_out and 0 < self.shape[-1] <= LONGEST_CHAIN:
            return reduce(Value.__add__, (self[..., k] for k in range(self.shape[-1])))
        return (
            self.folded(Value.__add__) if self.shape[-1] else self.like(np.zeros(self.shape[:-1]))
        )

    def interleaved(self) -> Ids:
        """All ids, each real part before its imaginary part."""
        return np.stack([self.re, self.im], -1).ravel()


def from_interleaved(graph: Graph, ids: Ids, *shape: int) -> Value:
    """The inverse of `Value.interleaved`."""
    return Value(graph, ids[::2].reshape(shape), ids[1::2].reshape(shape))


def joined(values: list[Value], axis: int = -1) -> Value:
    """Concatenated along an axis."""
    parts = ([each.re for each in values], [each.im for each in values])
    return Value(values[0].graph, *(np.concatenate(part, axis) for part in parts))
