"""From a graph to a program: unused numbers go, products fuse with sums, and slots are reused."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unfold.backends.compiler.instructions import Header, Inputs, Op, Segment, own_gradient_segment
from unfold.backends.compiler.primitives import Graph, Ids, Node
from unfold.backends.compiler.products import Products
from unfold.backends.compiler.slots import slots_for

Code = NDArray[np.int32]


class Wanted(NamedTuple):
    """The ids of a program's outputs."""

    scores: Ids
    gradient: Ids
    state: Ids


def pruned(graph: Graph, wanted: Wanted, products: Products) -> tuple[list[Node], Ids]:
    """The nodes that the outputs need, with the `products` opened, and the outputs' ids."""
    nodes, outputs = _without_holds(graph, np.hstack(wanted).astype(np.int64))
    nodes = products.opened(nodes)
    nodes = _fused(_needed(nodes, outputs, graph.count), outputs, graph.count)
    return _needed(nodes, outputs, graph.count), outputs


def generate(graph: Graph, sizes: Inputs, inputs: Ids, wanted: Wanted) -> Code:
    """A program that runs whole each time, with all instructions in its first segment."""
    nodes, outputs = pruned(graph, wanted, products := Products(graph))
    segments: list[list[Node]] = [[] for _ in range(own_gradient_segment(0, 0))]
    segments[Segment.ONCE] = [each for node in nodes for each in products.closed(node)]
    header = header_for(sizes, len(wanted.gradient), len(wanted.state))
    return program_of(graph, segments, inputs, outputs, header)


def program_of(
    graph: Graph, segments: list[list[Node]], inputs: Ids, outputs: Ids, header: dict[Header, int]
) -> Code:
    """With the constants that these nodes need, and with as many slots as they take."""
    is_read = np.zeros(graph.count, bool)
    for ids in (outputs, *(x for segment in segments for node in segment for x in node.arguments)):
        is_read[ids] = True
    constants = {x: number for x, number in graph.constants.items() if is_read[number]}
    first = Node(Op.CONSTANT, np.array(list(constants.values()), np.int64), ())
    segments = [[first, *segments[Segment.ONCE]], *segments[Segment.FREE :]]
    slot_of, slots = slots_for(segments, inputs, outputs)
    words = [[instruction(node, slot_of) for node in segment] for segment in segments]
    return assembled(header | {Header.SLOTS: slots}, list(constants), words, slot_of[outputs])


def header_for(sizes: Inputs, gradients: int, states: int) -> dict[Header, int]:
    """That of a program without instructions, whose only slots are its inputs."""
    inputs = sizes.header()
    counts = {Header.GRADIENTS: gradients, Header.STATES: states}
    return inputs | counts | {Header.SLOTS: inputs[Header.INPUTS]}


def instruction(node: Node, slot_of: Ids) -> Ids:
    """The words of one node."""
    arguments, results = [slot_of[each] for each in node.arguments], slot_of[node.results]
    if node.operation == Op.CONSTANT:
        arguments = [np.arange(len(results))]
    if node.sizes:
        counts = [len(arguments[0]), len(results), *[*node.sizes, 0, 0][:3]]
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


def _needed(nodes: list[Node], outputs: Ids, count: int) -> list[Node]:
    live, kept = np.zeros(count, bool), []
    live[outputs] = True
    for node in reversed(nodes):
        if (wanted := live[node.results]).any():
            kept.append(node if node.sizes else node.part(wanted))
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
        result += [node.part(~fuses), Node(kind, node.results, (x, *factors[:, y])).part(fuses)]
    return result
