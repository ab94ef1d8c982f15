"""LLVM's text for a list of single operations on lanes. See `native`."""

import struct
from functools import cache
from typing import NamedTuple

import numpy as np

from unfold.backends.compiler.instructions import Op
from unfold.kernels.lanes.elementary import COSINE_OF_TURNS, SINE_OF_TURNS, TURNS_PER_RADIAN
from unfold.kernels.width import WIDTH

_FUNCTIONS = {Op.ABS: "fabs", Op.SQRT: "sqrt", Op.FLOOR: "floor"}
_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv"}
# What machine code can do in line. Each other operation interrupts it.
INLINE = frozenset(
    {*_FUNCTIONS, *_ARITHMETIC, Op.MIN, Op.MAX, Op.LESS, Op.EQUAL, Op.SELECT, Op.NEG}
    | {Op.MULTIPLY_ADD, Op.MULTIPLY_SUB, Op.SIN, Op.COS}
)
_KEPT_READS = 24 if WIDTH == 16 else 10  # of 32 or 16 registers
_REGISTER_BITS = 32 * WIDTH  # a slot of float64 is two registers wide
_TYPES = {32: "float", 64: "double"}


class Scalar(NamedTuple):
    """One operation, with the ids of its numbers."""

    operation: Op
    result: int
    arguments: list[int]


def _vector(bits: int) -> str:
    return f"<{_REGISTER_BITS // bits} x {_TYPES[bits]}>"


def _intrinsic(name: str, bits: int) -> str:
    return f"{_vector(bits)} @llvm.{name}.v{_REGISTER_BITS // bits}f{bits}"


@cache
def _number(value: float, bits: int) -> str:
    rounded = float(np.float32(value)) if bits == 32 else value
    (pattern,) = struct.unpack("<Q", struct.pack("<d", rounded))
    return f"<{', '.join([f'{_TYPES[bits]} 0x{pattern:016X}'] * (_REGISTER_BITS // bits))}>"


def declarations(bits: int) -> list[str]:
    """Of what the functions call."""
    counts = {**dict.fromkeys((*_FUNCTIONS.values(), "rint"), 1), "fmuladd": 3}
    return [
        f"declare {_intrinsic(name, bits)}({', '.join([_vector(bits)] * count)})"
        for name, count in counts.items()
    ]


def function_text(name: str, body: list[Scalar], slot_of: dict[int, int], bits: int) -> str:
    """A function of the slots' address. `slot_of` has the numbers that it loads or stores.

    In float64 its body runs twice, each time on the half of the lanes that fills a register.
    """
    lines = _Body(body, slot_of, bits).lines
    if bits == 64:
        half = f"getelementptr {_vector(bits)}, ptr %first, i64 1"
        call = f"  call void @{name}_half(ptr %{{}})"
        calls = [f"%second = {half}", call.format("first"), call.format("second")]
        return f"{_defined(f'{name}_half', 'slots', lines)}\n{_defined(name, 'first', calls)}"
    return _defined(name, "slots", lines)


def _defined(name: str, argument: str, lines: list[str]) -> str:
    attributes = f'nounwind "min-legal-vector-width"="{_REGISTER_BITS}"'
    return "\n".join(
        [f"define void @{name}(ptr %{argument}) {attributes} {{", *lines, "ret void", "}"]
    )


class _Body:
    def __init__(self, scalars: list[Scalar], slot_of: dict[int, int], bits: int) -> None:
        self.slot_of, self.bits, self.vector = slot_of, bits, _vector(bits)
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self.latest: dict[int, str] = {}
        self.reduced: dict[int, tuple[str, str]] = {}
        for operation, result, given in scalars:
            self.values[result] = value = self._apply(operation, given)
            if result in slot_of:
                address = self._address(result)
                self.lines.append(f"store volatile {self.vector} {value}, ptr {address}")

    def _emit(self, expression: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def _address(self, number: int) -> str:
        registers = self.slot_of[number] * self.bits // 32
        return self._emit(f"getelementptr {self.vector}, ptr %slots, i64 {registers}")

    def _read(self, number: int) -> str:
        """Only the latest reads are kept: reading again is cheaper than LLVM's spill."""
        if number in self.values:
            return self.values[number]
        self.latest[number] = self.latest.pop(number, "") or self._emit(
            f"load volatile {self.vector}, ptr {self._address(number)}"
        )
        if len(self.latest) > _KEPT_READS:
            del self.latest[next(iter(self.latest))]
        return self.latest[number]

    def _call(self, name: str, *arguments: str) -> str:
        listed = ", ".join(f"{self.vector} {each}" for each in arguments)
        return self._emit(f"call {_intrinsic(name, self.bits)}({listed})")

    def _choose(self, test: str, x: str, y: str, yes: str, no: str) -> str:
        mask, vector = self._emit(f"fcmp {test} {self.vector} {x}, {y}"), self.vector
        kind = f"<{_REGISTER_BITS // self.bits} x i1>"
        return self._emit(f"select {kind} {mask}, {vector} {yes}, {vector} {no}")

    def _negated(self, x: str) -> str:
        return self._emit(f"fneg {self.vector} {x}")

    def _apply(self, operation: Op, given: list[int]) -> str:
        if operation in (Op.SIN, Op.COS):
            return self._circular(operation, given[0])
        (x, *rest), zero = map(self._read, given), _number(0, self.bits)
        if operation in _ARITHMETIC:
            return self._emit(f"{_ARITHMETIC[operation]} {self.vector} {x}, {rest[0]}")
        if operation in _FUNCTIONS:
            return self._call(_FUNCTIONS[operation], x)
        if operation == Op.NEG:
            return self._negated(x)
        if operation == Op.MULTIPLY_ADD:
            return self._call("fmuladd", *rest, x)
        if operation == Op.MULTIPLY_SUB:
            return self._call("fmuladd", self._negated(rest[0]), rest[1], x)
        if operation == Op.SELECT:
            return self._choose("une", x, zero, *rest)
        if operation in (Op.LESS, Op.EQUAL):
            test = "olt" if operation == Op.LESS else "oeq"
            return self._choose(test, x, rest[0], _number(1, self.bits), zero)
        extreme = self._choose("olt" if operation == Op.MIN else "ogt", x, rest[0], x, rest[0])
        return self._choose("oeq", x, x, extreme, x)

    def _circular(self, operation: Op, angle: int) -> str:
        """See `fused_phasor`."""
        vector, bits = self.vector, self.bits
        if angle not in self.reduced:
            phase, factor = self._read(angle), _number(TURNS_PER_RADIAN, bits)
            whole = self._call("rint", self._emit(f"fmul {vector} {phase}, {factor}"))
            turns = self._call("fmuladd", phase, factor, self._negated(whole))
            self.reduced[angle] = turns, self._emit(f"fmul {vector} {turns}, {turns}")
        turns, square = self.reduced[angle]
        series = (SINE_OF_TURNS if operation == Op.SIN else COSINE_OF_TURNS)[bits]
        value, *others = (_number(each, bits) for each in series)
        for coefficient in others:
            value = self._call("fmuladd", value, square, coefficient)
        return self._emit(f"fmul {vector} {turns}, {value}") if operation == Op.SIN else value
