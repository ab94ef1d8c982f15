"""A program cut into segments, so that after a change only what depends on it runs again.

Each number is classed twice: by the inputs that it depends on, and by the outputs that need it.
A steering vector depends on one antenna alone, and most of a gradient is needed for one alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from unfold.backends.compiler.code import (
    Code,
    Wanted,
    assembled,
    constants_instruction,
    header_for,
    instruction,
    pruned,
)
from unfold.backends.compiler.instructions import (
    Header,
    Inputs,
    Op,
    Output,
    Segment,
    joint_segment,
    own_gradient_segment,
)
from unfold.backends.compiler.primitives import Graph, Ids, Node

NO_ELEMENT = -1  # in `elements`, a number of a variable that does not jump
# Classes besides an element's number. Two different elements make SEVERAL.
_NOTHING, _SEVERAL, _THE_VALUE = -2, 2**30, 2**30 + 1
# What machine code can do in line. Each other operation interrupts it.
INLINE = frozenset(
    {Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.MIN, Op.MAX, Op.LESS, Op.EQUAL, Op.SELECT, Op.NEG}
    | {Op.MULTIPLY_ADD, Op.MULTIPLY_SUB, Op.ABS, Op.SQRT, Op.SIN, Op.COS, Op.FLOOR}
)


class _Piece(NamedTuple):
    """The part of a node that lies in one segment, after equally many interruptions."""

    segment: int
    depth: int
    node: Node


def generate_segmented(
    graph: Graph, sizes: Inputs, inputs: Ids, wanted: Wanted, elements: Ids
) -> Code:
    """`elements` has, for each number of the variables, its antenna or point or NO_ELEMENT.

    Whatever one segment leaves for another keeps its slot, so the slots must outlive a run.
    """
    nodes, outputs = pruned(graph, wanted)
    count, at = int(elements.max(initial=NO_ELEMENT)) + 1, sizes.header()
    sources = np.full(graph.count, _NOTHING)
    sources[inputs] = NO_ELEMENT
    sources[inputs[at[Header.VARIABLES_SLOT] : at[Header.TUNING_SLOT]]] = elements
    sources[inputs[at[Header.DATA_SLOT] : at[Header.STATE_SLOT]]] = _NOTHING
    segment_of = _segments(nodes, sources, _needs(nodes, outputs, elements, graph.count), count)
    pieces = sorted(_pieces(nodes, segment_of), key=_order)

    lasting, used = np.zeros(graph.count, bool), np.zeros(graph.count, bool)
    lasting[outputs] = used[outputs] = True
    for node in nodes:
        own = segment_of[node.results[0] if node.sizes else node.results]
        for each in node.arguments:
            lasting[each[segment_of[each] != own]] = True
            used[each] = True
    constants = {x: number for x, number in graph.constants.items() if used[number]}
    lasting[list(constants.values())], lasting[inputs] = True, False
    slot_of, shared = np.zeros(graph.count, np.int64), len(inputs) + int(lasting.sum())
    slot_of[inputs], slot_of[lasting] = np.arange(len(inputs)), np.arange(len(inputs), shared)

    segments: list[list[Ids]] = [[] for _ in range(own_gradient_segment(count, count))]
    segments[Segment.ONCE].append(constants_instruction(slot_of[list(constants.values())]))
    ends = np.full(len(segments), shared)  # the segments' passing numbers share their slots
    for segment, _, node in pieces:
        passing = node.results[~lasting[node.results]]
        slot_of[passing] = ends[segment] + np.arange(len(passing))
        ends[segment] += len(passing)
        segments[segment].append(instruction(node, slot_of))
    header = header_for(sizes, int(ends.max()), len(wanted.gradient), len(wanted.state))
    return assembled(header | {Header.ELEMENTS: count}, list(constants), segments, slot_of[outputs])


def _order(piece: _Piece) -> tuple[int, int]:
    return piece.segment, piece.depth


def _merged(first: Ids, second: Ids) -> Ids:
    highest = np.maximum(first, second)
    clash = (np.minimum(first, second) >= 0) & (first != second)
    return np.where(clash, np.maximum(highest, _SEVERAL), highest)


def _all_merged(classes: Ids) -> int:
    elements = classes[classes >= 0]
    return int(_merged(elements.min(), elements.max()) if len(elements) else classes.max())


def _merge_into(table: Ids, ids: Ids, classes: Ids) -> None:
    """An id may be listed twice, so what a first assignment loses is merged in again."""
    while len(ids):
        table[ids] = _merged(table[ids], classes)
        lost = _merged(table[ids], classes) != table[ids]
        ids, classes = ids[lost], classes[lost]


def _needs(nodes: list[Node], outputs: Ids, elements: Ids, count: int) -> Ids:
    needs, by_output = np.full(count, _NOTHING), np.full(len(outputs), _SEVERAL)
    by_output[: Output.SCORES] = _THE_VALUE
    by_output[Output.SCORES :][: len(elements)] = np.where(elements < 0, _SEVERAL, elements)
    _merge_into(needs, outputs, by_output)
    for node in reversed(nodes):
        if node.sizes:
            needs[node.results] = _all_merged(needs[node.results])
        for each in node.arguments:
            _merge_into(needs, each, np.resize(needs[node.results], len(each)))
    return needs


def _segments(nodes: list[Node], sources: Ids, needs: Ids, elements: int) -> Ids:
    for node in nodes:
        classes = sources[node.arguments[0]]
        for each in node.arguments[1:]:
            classes = _merged(classes, sources[each])
        sources[node.results] = _all_merged(classes) if node.sizes else classes
    joint = joint_segment(elements)
    choices = {
        Segment.ONCE: sources == _NOTHING,
        Segment.FREE: sources == NO_ELEMENT,
        joint: (sources == _SEVERAL) & (needs == _THE_VALUE),
        joint + 1: (sources == _SEVERAL) & (needs == _SEVERAL),
    }
    by_need = own_gradient_segment(elements, 0) + needs
    own = np.where(sources < _SEVERAL, Segment.FIRST_ELEMENT + sources, by_need)
    return np.select(list(choices.values()), list(map(int, choices)), own)


def _pieces(nodes: list[Node], segment_of: Ids) -> Iterator[_Piece]:
    """Depths are even for what is done in line and odd for the rest, so each kind forms runs."""
    depth_of = np.zeros(len(segment_of), np.int64)
    for node in nodes:
        segment = segment_of[node.results[:1] if node.sizes else node.results]
        depth = np.max([depth_of[x] * (segment_of[x] == segment) for x in node.arguments], 0)
        depth = depth.max(keepdims=True) if node.sizes else depth
        depth += (depth + (node.operation not in INLINE)) % 2
        depth_of[node.results] = depth
        if node.sizes:
            yield _Piece(int(segment[0]), int(depth[0]), node)
            continue
        order = np.lexsort((depth, segment))
        changes = (np.diff(segment[order]) != 0) | (np.diff(depth[order]) != 0)
        for part in np.split(order, changes.nonzero()[0] + 1):
            arguments = tuple(each[part] for each in node.arguments)
            own = Node(node.operation, node.results[part], arguments)
            yield _Piece(int(segment[part[0]]), int(depth[part[0]]), own)
