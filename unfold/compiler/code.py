"""From a graph to instructions: unused numbers go, products fuse with sums, and slots are reused.

An elementwise instruction is [operation, count] and then, per number, its result's slot and its
arguments' slots. One on matrices is [operation, arguments, results, four sizes] and those slots.
END is followed by the slots of the outputs. Inputs are in the first slots.
"""

import numpy as np
from numpy.typing import NDArray

from unfold.compiler import instructions as op
from unfold.compiler.primitives import Graph, Ids, Node

Code = NDArray[np.int32]


def generate(graph: Graph, inputs: Ids, outputs: Ids, gradients: int, states: int) -> Code:
    """The program whose last outputs are this many gradient entries, and then state entries."""
    nodes, outputs = _without_holds(graph, outputs)
    nodes = _needed(
        _fused(_needed(nodes, outputs, graph.count), outputs, graph.count), outputs, graph.count
    )
    last_use = np.full(graph.count, -1)
    for index, node in enumerate(nodes):
        for each in node.arguments:
            last_use[each] = index
    last_use[outputs] = len(nodes)
    constants = {x: number for x, number in graph.constants.items() if last_use[number] >= 0}
    slots = _Slots(graph.count, inputs)
    filled = slots.take(np.array(list(constants.values()), np.int64))
    words = [[op.CONSTANT, len(filled)], np.stack([filled, np.arange(len(filled))], 1).ravel()]
    for index, node in enumerate(nodes):
        arguments, results = [slots.of[each] for each in node.arguments], slots.take(node.results)
        if node.sizes:
            sizes = [*node.sizes, 0, 0, 0][:4]
            words += [
                [node.operation, len(arguments[0]), len(results), *sizes],
                *arguments,
                results,
            ]
        else:
            words += [[node.operation, len(results)], np.stack([results, *arguments], 1).ravel()]
        touched = np.concatenate([node.results, *node.arguments])
        slots.give_back(np.unique(touched[last_use[touched] <= index]))
    header = [slots.count, len(constants), gradients, states]
    numbers = np.array(list(constants), float).view(np.int32)
    return np.concatenate([header, numbers, *words, [op.END], slots.of[outputs]]).astype(np.int32)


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
    source, nodes = np.arange(graph.count), []
    for node in graph.nodes:
        arguments = tuple(source[each] for each in node.arguments)
        if node.operation == op.HOLD:
            source[node.results] = arguments[0]
        else:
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
    uses = np.bincount(
        np.concatenate([outputs, *(x for n in nodes for x in n.arguments)]), None, count
    )
    factors, result = np.full((2, count), -1), []
    for node in nodes:
        if node.operation == op.MUL:
            factors[:, node.results] = np.where(uses[node.results] == 1, node.arguments, -1)
        if node.operation not in (op.ADD, op.SUB):
            result.append(node)
            continue
        x, y = node.arguments
        if node.operation == op.ADD:
            x, y = np.where(factors[0, y] < 0, (y, x), (x, y))
        fuses = factors[0, y] >= 0
        kind = op.MULTIPLY_ADD if node.operation == op.ADD else op.MULTIPLY_SUB
        result += [_part(node, ~fuses), _part(Node(kind, node.results, (x, *factors[:, y])), fuses)]
    return result
