"""Matrix products stay loops, but are pruned and cut into segments entry by entry.

An entry depends on one row and one column. So while a program is put in order, each row and column
is one LINE, and each entry a DOT of two lines. Those are elementwise, like any other operation.
The entries that end up together then become blocks of a MATMUL again.
"""

from typing import Any, NamedTuple

import numpy as np

from unfold.backends.compiler.instructions import Op
from unfold.backends.compiler.primitives import Graph, Ids, Node


class _Product(NamedTuple):
    """Ids, with the real and the imaginary part along the last axis."""

    left: Ids  # [rows, inner, 2]
    right: Ids  # [cols, inner, 2]
    entries: Ids  # [rows, cols, 2]


class Products:
    """Those of one program."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._by_line = graph, dict[int, _Product]()

    def opened(self, nodes: list[Node]) -> list[Node]:
        """With LINE and DOT in the place of each MATMUL."""
        return [x for node in nodes for x in self._opened(node)]

    def closed(self, node: Node) -> list[Node]:
        """What is to run for a node of `opened`, or for any part of one."""
        if node.operation == Op.LINE:
            return []
        if node.operation != Op.DOT:
            return [node]
        product = self._by_line[int(node.arguments[0][0])]
        is_wanted = np.isin(product.entries, node.results)
        return [self._block(product, is_wanted, *each) for each in _blocks(is_wanted.any(2))]

    def _opened(self, node: Node) -> list[Node]:
        if node.operation != Op.MATMUL:
            return [node]
        (rows, inner, cols), (given,) = node.sizes, node.arguments
        left, right = np.split(given.reshape(rows + cols, inner, 2), [rows])
        product = _Product(left, right, node.results.reshape(rows, cols, 2))
        lines = self._graph.fresh(rows + cols)
        self._by_line.update(dict.fromkeys(lines.tolist(), product))
        row, col, _ = np.indices(product.entries.shape).reshape(3, -1)
        return [
            Node(Op.LINE, lines, tuple(given.reshape(len(lines), -1).T)),
            Node(Op.DOT, node.results, (lines[row], lines[rows + col])),
        ]

    def _block(self, product: _Product, is_wanted: Any, rows: Ids, cols: Ids) -> Node:
        """An entry that is not wanted here gets a new id, which nothing reads."""
        entries, is_spare = product.entries[np.ix_(rows, cols)], ~is_wanted[np.ix_(rows, cols)]
        entries[is_spare] = self._graph.fresh(int(is_spare.sum()))
        given = np.concatenate([product.left[rows], product.right[cols]])
        sizes = len(rows), given.shape[1], len(cols)
        return Node(Op.MATMUL, entries.ravel(), (given.ravel(),), sizes)


def _blocks(is_wanted: Any) -> list[tuple[Ids, Ids]]:
    """Rows and columns of blocks that cover the wanted entries. The machine takes rows in pairs."""
    rows, rows_of = is_wanted.any(1).nonzero()[0], dict[tuple[int, ...], list[int]]()
    for first in range(0, len(rows), 2):
        pair = rows[first : first + 2]
        cols = is_wanted[pair].any(0).nonzero()[0]
        rows_of.setdefault(tuple(cols.tolist()), []).extend(pair.tolist())
    return [(np.array(own), np.array(cols)) for cols, own in rows_of.items()]
