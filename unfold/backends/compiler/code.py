"""From a graph to a program: unused numbers go, products fuse with sums, and slots are reused."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfold.backends.compiler.instructions import Header, Inputs, Op, Segment, own_gradient_segment
from unfold.backends.compiler.primitives import Graph, Ids, Node

Code = NDArray[np.int32]


class Wanted(NamedTuple):
    """The ids of a program's outputs."""

    scores: Ids
    gradient: Ids
    state: Ids


def pruned(graph: Graph, wanted: Wanted) -> tuple[list[Node], Ids]:
    """The nodes that the outputs need, and the outputs' ids among them."""
    nodes, outputs = _without_holds(graph, np.hstack(wanted).astype(np.int64))
    nodes = _fused(_needed(nodes, outputs, graph.count), outputs, graph.count)
    return _needed(nodes, outputs, graph.count), outputs


def generate(graph: Graph, sizes: Inputs, inputs: Ids, wanted: Wanted) -> Code:
    """A program that runs whole each time, with all instructions in its first segment."""
    nodes, outputs = pruned(graph, wanted)
    last_use = np.full(graph.count, -1)
    for index, node in enumerate(nodes):
        for each in node.arguments:
            last_use[each] = index
    last_use[outputs] = len(nodes)
    constants = {x: number for x, number in graph.constants.items() if last_use[number] >= 0}
    slots = _Slots(graph.count, inputs)
    words = [constants_instruction(slots.take(np.array(list(constants.values()), np.int64)))]
    for index, node in enumerate(nodes):
        slots.take(node.results)
        words.append(instruction(node, slots.of))
        touched = np.concatenate([node.results, *node.arguments])
        slots.give_back(np.unique(touched[last_use[touched] <= index]))
    segments: list[list[Ids]] = [[] for _ in range(own_gradient_segment(0, 0))]
    segments[Segment.ONCE] = words
    header = header_for(sizes, slots.count, len(wanted.gradient), len(wanted.state))
    return assembled(header, list(constants), segments, slots.of[outputs])


def header_for(sizes: Inputs, slots: int, gradients: int, states: int) -> dict[Header, int]:
    """The words that do not depend on the instructions."""
    counts = {Header.SLOTS: slots, Header.GRADIENTS: gradients, Header.STATES: states}
    return sizes.header() | counts


def constants_instruction(slots: Ids) -> Ids:
    """Puts the program's constants into these slots."""
    return np.hstack([[Op.CONSTANT, len(slots)], np.c_[slots, np.arange(len(slots))].ravel()])


def instruction(node: Node, slot_of: Ids) -> Ids:
    """The words of one node."""
    arguments, results = [slot_of[each] for each in node.arguments], slot_of[node.results]
    if node.sizes:
        counts = [len(arguments[0]), len(results), *[*node.sizes, 0, 0, 0][:4]]
        return np.concatenate([[node.operation, *counts], *arguments, results])
    slots = np.stack([results, *arguments], 1).ravel()
    return np.concatenate([[node.operation, len(results)], slots])


def assembled(
    header: dict[Header, int], constants: list[float], segments: list[list[Ids]], outputs: Ids
) -> Code:
    """The program, from each segment's instructions and the outputs' slots."""
    numbers = np.array(constants, float).view(np.int32)
    lengths = [Header.LENGTH + len(numbers), *(sum(map(len, each)) for each in segments)]
    bounds, head = np.cumsum(lengths), np.zeros(Header.LENGTH, np.int64)
    head[list(header)] = list(header.values())
    head[Header.SEGMENTS_AT], head[Header.OUTPUTS_AT] = bounds[-1], bounds[-1] + len(bounds)
    words = [each for segment in segments for each in segment]
    return np.concatenate([head, numbers, *words, bounds, outputs]).astype(np.int32)


class _Slots:
    """The slot freed last is taken first, since it is still in the cache."""

    def __init__(self, numbers: int, inputs: Ids) -> None:
        self.of, self.count = np.zeros(numbers, np.int64), len(inputs)
        self.of[inputs] = np.arange(self.count)
        self.free: list[int] = []

    def take(self, ids: Ids) -> Ids:
        if (missing := len(ids) - len(self.free)) > 0:
            self.free[:0] = range(self.count, self.count + missing)
            self.count += missing
        self.of[ids] = self.free[len(self.free) - len(ids) :]
        del self.free[len(self.free) - len(ids) :]
        return self.of[ids]

    def give_back(self, ids: Ids) -> None:
        self.free += self.of[ids].tolist()


def _without_holds(graph: Graph, outputs: Ids) -> tuple[list[Node], Ids]:
    """Without HOLD, an operation on a held number may equal another one, and is then dropped."""
    source, nodes, known = np.arange(graph.count), [], dict[Any, Ids]()
    for node in graph.nodes:
        arguments = tuple(source[each] for each in node.arguments)
        key = node.operation, node.sizes, *(each.tobytes() for each in arguments)
        if node.operation == Op.HOLD:
            source[node.results] = arguments[0]
        elif key in known:
            source[node.results] = known[key]
        else:
            known[key] = node.results
            nodes.append(node._replace(arguments=arguments))
    return nodes, source[outputs]


def _part(node: Node, kept: NDArray[np.bool_]) -> Node:
    return Node(node.operation, node.results[kept], tuple(x[kept] for x in node.arguments))


def _needed(nodes: list[Node], outputs: Ids, count: int) -> list[Node]:
    live, kept = np.zeros(count, bool), []
    live[outputs] = True
    for node in reversed(nodes):
        if (wanted := live[node.results]).any():
            kept.append(node if node.sizes else _part(node, wanted))
            for each in kept[-1].arguments:
                live[each] = True
    return kept[::-1]


def _fused(nodes: list[Node], outputs: Ids, count: int) -> list[Node]:
    """x +- a b in one instruction, where the product has no other use."""
    read = np.concatenate([outputs, *(x for n in nodes for x in n.arguments)])
    uses = np.bincount(read, minlength=count)
    factors, result = np.full((2, count), -1), []
    for node in nodes:
        if node.operation == Op.MUL:
            factors[:, node.results] = np.where(uses[node.results] == 1, node.arguments, -1)
        if node.operation not in (Op.ADD, Op.SUB):
            result.append(node)
            continue
        x, y = node.arguments
        if node.operation == Op.ADD:
            x, y = np.where(factors[0, y] < 0, (y, x), (x, y))
        fuses = factors[0, y] >= 0
        kind = Op.MULTIPLY_ADD if node.operation == Op.ADD else Op.MULTIPLY_SUB
        result += [_part(node, ~fuses), _part(Node(kind, node.results, (x, *factors[:, y])), fuses)]
    return result
