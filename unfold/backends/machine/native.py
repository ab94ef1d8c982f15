"""Machine code in the place of a float32 program's runs of simple instructions.

The interpreter loads and stores every number. Here each expression is worked out depth first, so
most numbers stay in registers. The operations and their roundings are the interpreter's, so a
program gives the same bits either way, and is translated only when that pays.
"""

import hashlib
import struct
from collections import Counter
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from unfold.backends.compiler.code import Code, assembled
from unfold.backends.compiler.instructions import Header, Op
from unfold.backends.compiler.listing import Instruction, constants_of, outputs_of, segments_of
from unfold.backends.compiler.segments import INLINE
from unfold.kernels.caching import read_cached, source_digest, write_cached
from unfold.kernels.lanes.elementary import COSINE_OF_TURNS, SINE_OF_TURNS, TURNS_PER_RADIAN
from unfold.kernels.width import CPU_FEATURES, CPU_NAME, WIDTH

# Beyond this many operations, translating takes more than a few seconds.
MOST_OPERATIONS = 60_000
_PER_FUNCTION = 800  # LLVM's time grows faster than a function's length
_KEPT_READS = 24 if WIDTH == 16 else 10  # of 32 or 16 registers
_VECTOR = f"<{WIDTH} x float>"
_FUNCTIONS = {Op.ABS: "fabs", Op.SQRT: "sqrt", Op.FLOOR: "floor"}
_ARITHMETIC = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv"}
_DECLARATIONS = [
    f"declare {_VECTOR} @llvm.{name}.v{WIDTH}f32({', '.join([_VECTOR] * count)})"
    for name, count in {**dict.fromkeys((*_FUNCTIONS.values(), "rint"), 1), "fmuladd": 3}.items()
]

Scalar = tuple[Op, int, list[int]]  # an operation, its result's slot and its arguments'


class Native:
    """`code` calls machine code, which lives as long as this object."""

    def __init__(self, code: Code, engine: Any) -> None:
        self.code, self._engine = code, engine


def operations_in(code: Code) -> int:
    """How many machine code could take over."""
    return sum(len(x.results) for each in segments_of(code) for x in each if x.operation in INLINE)


def translated(code: Code) -> Native:
    """For a program from `compiler.segments`, in which a segment writes each slot once."""
    identity = source_digest(__name__), llvmlite.__version__, CPU_NAME, CPU_FEATURES, WIDTH
    name = f"program_{hashlib.sha256(repr(identity).encode() + code.tobytes()).hexdigest()[:32]}"
    with global_compiler_lock:
        if (stored := read_cached(name)) is None:
            stored = _compiled(code)
            write_cached(name, stored)
        outline, machine_code = stored
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()

    def words(entry: Any) -> Any:
        if not isinstance(entry, str):
            return entry
        address = np.array([engine.get_function_address(entry)], np.uint64).view(np.int32)
        return np.array([Op.NATIVE, 1, *address])

    header = {Header(k): int(code[k]) for k in range(Header.LENGTH)}
    segments = [list(map(words, segment)) for segment in outline]
    outputs = outputs_of(code).astype(np.int64)
    return Native(assembled(header, constants_of(code), segments, outputs), engine)


def _target() -> Any:
    """The processor that Numba compiles for. On another, a x b + c could round differently."""
    target = llvm.Target.from_default_triple()
    return target.create_target_machine(CPU_NAME, CPU_FEATURES, opt=1, jit=True)


def _compiled(code: Code) -> tuple[list[list[Any]], bytes]:
    """Each segment as instructions and the names of functions, and those functions' code."""
    segments, text, outline = segments_of(code), list(_DECLARATIONS), []
    written = [{slot for each in x for slot in each.results.tolist()} for x in segments]
    lasting = set(outputs_of(code).tolist())
    for instructions, own in zip(segments, written, strict=True):
        lasting |= set(_reads(instructions)) - own
    for instructions in segments:
        entries: list[Any] = []
        readers = Counter(_reads(instructions))
        for is_inline, run in groupby(instructions, lambda each: each.operation in INLINE):
            if not is_inline:
                entries += [each.words.copy() for each in run]
                continue
            scalars = _depth_first(list(run))
            for begin in range(0, len(scalars), _PER_FUNCTION):
                entries.append(f"part{len(text)}")
                part = scalars[begin : begin + _PER_FUNCTION]
                text.append(_Function(part, readers, lasting).text(entries[-1]))
        outline.append(entries)
    return outline, _target().emit_object(llvm.parse_assembly("\n".join(text)))


def _reads(instructions: list[Instruction]) -> Iterator[int]:
    for each in instructions:
        if each.operation != Op.CONSTANT:
            yield from each.arguments.ravel().tolist()


def _depth_first(instructions: list[Instruction]) -> list[Scalar]:
    """Each operation right after its arguments, and a sine beside the cosine of its angle."""
    waiting = {
        slot: (each.operation, slot, given)
        for each in instructions
        for slot, given in zip(each.results.tolist(), each.arguments.tolist(), strict=True)
    }
    circular = {(x, given[0]): slot for x, slot, given in waiting.values() if x in (Op.SIN, Op.COS)}
    used = {slot for _, _, given in waiting.values() for slot in given}
    stack, order = [slot for slot in reversed(waiting) if slot not in used], []
    while stack:
        if (scalar := waiting.get(stack[-1])) is None:
            stack.pop()
        elif missing := [slot for slot in reversed(scalar[2]) if slot in waiting]:
            stack += missing
        else:
            order.append(waiting.pop(stack.pop()))
            if scalar[0] in (Op.SIN, Op.COS):
                pair = (circular.get((each, scalar[2][0])) for each in (Op.SIN, Op.COS))
                stack += [slot for slot in pair if slot is not None]
    return order


@cache
def _number(value: float) -> str:
    (bits,) = struct.unpack("<Q", struct.pack("<d", float(np.float32(value))))
    return f"<{', '.join([f'float 0x{bits:016X}'] * WIDTH)}>"


class _Function:
    """LLVM's text for some operations. A result is stored if anything else reads it."""

    def __init__(self, scalars: list[Scalar], readers: Counter[int], lasting: set[int]) -> None:
        self.lines: list[str] = []
        self.values: dict[int, str] = {}
        self.latest: dict[int, str] = {}
        self.reduced: dict[int, tuple[str, str]] = {}
        inside = Counter(slot for _, _, given in scalars for slot in given)
        for operation, slot, given in scalars:
            self.values[slot] = value = self._apply(operation, given)
            if slot in lasting or readers[slot] > inside[slot]:
                self.lines.append(f"store volatile {_VECTOR} {value}, ptr {self._address(slot)}")

    def text(self, name: str) -> str:
        attributes = f'nounwind "min-legal-vector-width"="{32 * WIDTH}"'
        head = f"define void @{name}(ptr %slots) {attributes} {{"
        return "\n".join([head, *self.lines, "ret void", "}"])

    def _emit(self, expression: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def _address(self, slot: int) -> str:
        return self._emit(f"getelementptr {_VECTOR}, ptr %slots, i64 {slot}")

    def _read(self, slot: int) -> str:
        """Only the latest reads are kept: reading again is cheaper than LLVM's spill."""
        if slot in self.values:
            return self.values[slot]
        self.latest[slot] = self.latest.pop(slot, "") or self._emit(
            f"load volatile {_VECTOR}, ptr {self._address(slot)}"
        )
        if len(self.latest) > _KEPT_READS:
            del self.latest[next(iter(self.latest))]
        return self.latest[slot]

    def _call(self, name: str, *arguments: str) -> str:
        listed = ", ".join(f"{_VECTOR} {each}" for each in arguments)
        return self._emit(f"call {_VECTOR} @llvm.{name}.v{WIDTH}f32({listed})")

    def _choose(self, test: str, x: str, y: str, yes: str, no: str) -> str:
        mask = self._emit(f"fcmp {test} {_VECTOR} {x}, {y}")
        return self._emit(f"select <{WIDTH} x i1> {mask}, {_VECTOR} {yes}, {_VECTOR} {no}")

    def _apply(self, operation: Op, given: list[int]) -> str:
        if operation in (Op.SIN, Op.COS):
            return self._circular(operation, given[0])
        x, *rest = map(self._read, given)
        if operation in _ARITHMETIC:
            return self._emit(f"{_ARITHMETIC[operation]} {_VECTOR} {x}, {rest[0]}")
        if operation in _FUNCTIONS:
            return self._call(_FUNCTIONS[operation], x)
        if operation == Op.NEG:
            return self._emit(f"fneg {_VECTOR} {x}")
        if operation == Op.MULTIPLY_ADD:
            return self._call("fmuladd", *rest, x)
        if operation == Op.MULTIPLY_SUB:
            return self._call("fmuladd", self._emit(f"fneg {_VECTOR} {rest[0]}"), rest[1], x)
        if operation == Op.SELECT:
            return self._choose("une", x, _number(0), *rest)
        if operation in (Op.LESS, Op.EQUAL):
            test = "olt" if operation == Op.LESS else "oeq"
            return self._choose(test, x, rest[0], _number(1), _number(0))
        extreme = self._choose("olt" if operation == Op.MIN else "ogt", x, rest[0], x, rest[0])
        return self._choose("oeq", x, x, extreme, x)

    def _circular(self, operation: Op, slot: int) -> str:
        """See `coarse_phasor`."""
        if slot not in self.reduced:
            phase, factor = self._read(slot), _number(TURNS_PER_RADIAN)
            whole = self._call("rint", self._emit(f"fmul {_VECTOR} {phase}, {factor}"))
            turns = self._call("fmuladd", phase, factor, self._emit(f"fneg {_VECTOR} {whole}"))
            self.reduced[slot] = turns, self._emit(f"fmul {_VECTOR} {turns}, {turns}")
        turns, square = self.reduced[slot]
        value, *others = map(_number, SINE_OF_TURNS if operation == Op.SIN else COSINE_OF_TURNS)
        for coefficient in others:
            value = self._call("fmuladd", value, square, coefficient)
        return self._emit(f"fmul {_VECTOR} {turns}, {value}") if operation == Op.SIN else value
