"""Machine code in the place of a program's runs of simple instructions, for one precision.

The interpreter loads and stores every number. Here each expression is worked out depth first, so
most numbers stay in registers. The operations and their roundings are the interpreter's, so a
program gives the same bits either way, and is translated only when that pays.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from unfold.backends.compiler.code import Code, assembled, instruction
from unfold.backends.compiler.instructions import Header, Op, Segment, joint_segment
from unfold.backends.compiler.listing import constants_of, nodes_of
from unfold.backends.compiler.primitives import Ids, Node
from unfold.backends.compiler.slots import slots_for
from unfold.backends.machine.emitting import INLINE, Scalar, declarations, function_text
from unfold.kernels.caching import read_cached, source_digest, write_cached
from unfold.kernels.width import CPU_FEATURES, CPU_NAME, WIDTH

# Beyond this many operations, translating takes more than a few seconds.
MOST_OPERATIONS = 60_000
_PER_FUNCTION = 800  # LLVM's time grows faster than a function's length


class Native:
    """`code` calls machine code, which lives as long as this object."""

    def __init__(self, code: Code, engine: Any) -> None:
        self.code, self._engine = code, engine


def translated(code: Code, bits: int, only_from_disk: bool = False) -> Native | None:
    """For numbers of these `bits`. None if it is wanted `only_from_disk`, and is not there."""
    identity = source_digest(__name__), llvmlite.__version__, CPU_NAME, CPU_FEATURES, WIDTH, bits
    name = f"program_{hashlib.sha256(repr(identity).encode() + code.tobytes()).hexdigest()[:32]}"
    with global_compiler_lock:
        if (stored := read_cached(name)) is None:
            if only_from_disk:
                return None
            stored = _compiled(code, bits)
            write_cached(name, stored)
        outline, outputs, slots, machine_code = stored
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()

    def words(entry: Any) -> Any:
        if not isinstance(entry, str):
            return entry
        address = np.array([engine.get_function_address(entry)], np.uint64).view(np.int32)
        return np.array([Op.NATIVE, 1, *address])

    header = {Header(k): int(code[k]) for k in range(Header.LENGTH)} | {Header.SLOTS: slots}
    segments = [list(map(words, segment)) for segment in outline]
    return Native(assembled(header, constants_of(code), segments, outputs), engine)


def _target() -> Any:
    """The processor that Numba compiles for. On another, a x b + c could round differently."""
    target = llvm.Target.from_default_triple()
    return target.create_target_machine(CPU_NAME, CPU_FEATURES, opt=1, jit=True)


def _compiled(code: Code, bits: int) -> tuple[list[list[Any]], Ids, int, bytes]:
    """Segments of instructions and function names, the outputs, the slots, and the functions."""
    segments, inputs, outputs = nodes_of(code)
    arguments = [x for segment in segments for node in segment for x in node.arguments]
    readers = Counter(np.concatenate([outputs, *arguments]).tolist())
    bodies: dict[int, list[Scalar]] = {}  # by the id of the node that stands for the function
    for place in _worth_translating(segments, int(code[Header.ELEMENTS])):
        runs, segments[place] = _in_runs(segments[place]), []
        for run in runs:
            if run[0].operation not in INLINE:
                segments[place] += run
                continue
            scalars = _depth_first(run)
            for begin in range(0, len(scalars), _PER_FUNCTION):
                body = scalars[begin : begin + _PER_FUNCTION]
                segments[place].append(_as_node(body, readers))
                bodies[id(segments[place][-1])] = body
    (slot_of, slots), text = slots_for(segments, inputs, outputs), declarations(bits)

    def entry(node: Node) -> Any:
        if node.operation != Op.NATIVE:
            return instruction(node, slot_of)
        name, in_memory = f"part{len(text)}", np.concatenate([node.results, *node.arguments])
        places = dict(zip(in_memory.tolist(), slot_of[in_memory].tolist(), strict=True))
        text.append(function_text(name, bodies[id(node)], places, bits))
        return name

    outline = [list(map(entry, segment)) for segment in segments]
    machine_code = _target().emit_object(llvm.parse_assembly("\n".join(text)))
    return outline, slot_of[outputs], slots, machine_code


def _worth_translating(segments: list[list[Node]], elements: int) -> Iterator[int]:
    """Those that run most often come first, for as long as MOST_OPERATIONS allows."""
    joint, room = joint_segment(elements), MOST_OPERATIONS
    order = [joint, joint + 1, *range(Segment.FREE, len(segments)), Segment.ONCE]
    for place in dict.fromkeys(order):
        size = sum(len(node.results) for node in segments[place] if node.operation in INLINE)
        if 0 < size <= room:
            room -= size
            yield place


def _in_runs(nodes: list[Node]) -> list[list[Node]]:
    """In an order that seldom changes between what is INLINE and what is not.

    A number's depth counts such changes on the way to it. It is even for the first kind.
    """
    ids = [x for node in nodes for x in (node.results, *node.arguments)]
    depth_of = np.zeros(1 + np.concatenate(ids).max(), np.int64)
    runs: dict[int, list[Node]] = defaultdict(list)
    for node in nodes:
        is_whole = bool(node.sizes) or not node.arguments
        depths = np.max([depth_of[x] for x in node.arguments or [node.results]], 0)
        depths = depths.max(keepdims=True) if is_whole else depths
        depths += (depths + (node.operation not in INLINE)) % 2
        depth_of[node.results] = depths
        for depth in np.unique(depths).tolist():
            runs[depth].append(node if is_whole else node.part(depths == depth))
    return [runs[depth] for depth in sorted(runs)]


def _depth_first(nodes: list[Node]) -> list[Scalar]:
    """Each operation right after its arguments, and a sine beside the cosine of its angle."""
    waiting = {
        result: Scalar(Op(node.operation), result, given)
        for node in nodes
        for result, *given in np.column_stack([node.results, *node.arguments]).tolist()
    }
    circular = {(x, given[0]): k for x, k, given in waiting.values() if x in (Op.SIN, Op.COS)}
    used = {each for scalar in waiting.values() for each in scalar.arguments}
    stack, order = [each for each in reversed(waiting) if each not in used], []
    while stack:
        if (scalar := waiting.get(stack[-1])) is None:
            stack.pop()
        elif missing := [each for each in reversed(scalar.arguments) if each in waiting]:
            stack += missing
        else:
            order.append(waiting.pop(stack.pop()))
            if scalar.operation in (Op.SIN, Op.COS):
                pair = (circular.get((each, scalar.arguments[0])) for each in (Op.SIN, Op.COS))
                stack += [each for each in pair if each is not None]
    return order


def _as_node(body: list[Scalar], readers: Counter[int]) -> Node:
    """What a function loads, and what it stores because something else reads that."""
    inside = Counter(each for scalar in body for each in scalar.arguments)
    made = [scalar.result for scalar in body]
    stored = np.array([each for each in made if readers[each] > inside[each]], np.int64)
    return Node(Op.NATIVE, stored, (np.array(sorted(inside.keys() - made), np.int64),))
