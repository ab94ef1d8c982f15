"""A program cut into segments, so that after a change only what depends on it runs again.

Each number is classed twice: by the inputs that it depends on, and by the outputs that need it.
A steering vector depends on one antenna alone, and most of a gradient is needed for one alone.
"""

from collections.abc import Iterator

import numpy as np

from unfold.backends.compiler.code import Code, Wanted, header_for, program_of, pruned
from unfold.backends.compiler.instructions import (
    Header,
    Inputs,
    Output,
    Segment,
    joint_segment,
    own_gradient_segment,
)
from unfold.backends.compiler.primitives import Graph, Ids, Node
from unfold.backends.compiler.products import Products

NO_ELEMENT = -1  # in `elements`, a number of a variable that does not jump
# Classes besides an element's number. Two different elements make SEVERAL.
_NOTHING, _SEVERAL, _THE_VALUE = -2, 2**30, 2**30 + 1


def generate_segmented(
    graph: Graph, sizes: Inputs, inputs: Ids, wanted: Wanted, elements: Ids
) -> Code:
    """`elements` has, for each number of the variables, its antenna or point or NO_ELEMENT.

    Whatever one segment leaves for another keeps its slot, so the slots must outlive a run.
    """
    nodes, outputs = pruned(graph, wanted, products := Products(graph))
    count, at = int(elements.max(initial=NO_ELEMENT)) + 1, sizes.header()
    sources = np.full(graph.count, _NOTHING)
    sources[inputs] = NO_ELEMENT
    sources[inputs[at[Header.VARIABLES_SLOT] : at[Header.TUNING_SLOT]]] = elements
    sources[inputs[at[Header.DATA_SLOT] : at[Header.STATE_SLOT]]] = _NOTHING
    segment_of = _segments(nodes, sources, _needs(nodes, outputs, elements, graph.count), count)
    segments: list[list[Node]] = [[] for _ in range(own_gradient_segment(count, count))]
    for node in nodes:
        for segment, part in _parts(node, segment_of):
            segments[segment] += products.closed(part)
    header = header_for(sizes, len(wanted.gradient), len(wanted.state))
    return program_of(graph, segments, inputs, outputs, header | {Header.ELEMENTS: count})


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


def _parts(node: Node, segment_of: Ids) -> Iterator[tuple[int, Node]]:
    """Each segment in which some of the node's numbers lie, with those."""
    own = segment_of[node.results]
    if node.sizes:
        yield int(own[0]), node
        return
    order = own.argsort(kind="stable")
    for part in np.split(order, np.diff(own[order]).nonzero()[0] + 1):
        yield int(own[part[0]]), node.part(part)
