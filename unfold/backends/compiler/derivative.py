"""Reverse mode on the primitives. The slope in a complex z is df/dRe z + j df/dIm z."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from unfold.backends.compiler.functions import sign
from unfold.backends.compiler.instructions import Op
from unfold.backends.compiler.matrices import identity, is_gram, matmul
from unfold.backends.compiler.primitives import ONE, ZERO, Graph, Ids, Node, Value, from_interleaved


def _shared(slope: Value, a: Value, b: Value) -> tuple[Value, Value]:
    """For the smaller of a and b. A tie splits the slope, as in PyTorch."""
    share = (a < b) + 0.5 * a.equals(b)
    return slope * share, slope * (1 - share)


def _atan2(slope: Value, _: Value, y: Value, x: Value) -> tuple[Value, Value]:
    radius = x * x + y * y
    scaled = slope / (radius + radius.equals(0))
    return scaled * x, -scaled * y


# From the slope s in the result y and the arguments, the slopes in the arguments.
_SLOPES: dict[int, Callable[..., tuple[Any, ...]]] = {
    Op.ADD: lambda s, y, a, b: (s, s),
    Op.SUB: lambda s, y, a, b: (s, -s),
    Op.MUL: lambda s, y, a, b: (s * b, s * a),
    Op.DIV: lambda s, y, a, b: (s / b, -(s / b) * y),
    Op.MIN: lambda s, y, a, b: _shared(s, a, b),
    Op.MAX: lambda s, y, a, b: _shared(s, b, a),
    Op.ATAN2: _atan2,
    Op.SELECT: lambda s, y, c, a, b: (None, s.where(c, 0), s.like(0).where(c, s)),
    Op.NEG: lambda s, y, x: (-s,),
    Op.ABS: lambda s, y, x: (s * sign(x),),
    Op.SQRT: lambda s, y, x: (0.5 * s / y,),
    Op.LOG: lambda s, y, x: (s / x,),
    Op.LOG1P: lambda s, y, x: (s / (1 + x),),
    Op.SIN: lambda s, y, x: (s * x.apply(Op.COS),),
    Op.COS: lambda s, y, x: (-s * x.apply(Op.SIN),),
    Op.EXP: lambda s, y, x: (s * y,),
    Op.EXPM1: lambda s, y, x: (s * (y + 1),),
    Op.ERFC: lambda s, y, x: (s * (-x * x).apply(Op.EXP) * (-2 / math.sqrt(math.pi)),),
    Op.ERF: lambda s, y, x: (s * (-x * x).apply(Op.EXP) * (2 / math.sqrt(math.pi)),),
}


def gradient(graph: Graph, result: int, inputs: Ids) -> Ids:
    """The slopes of the real number `result` in `inputs`."""
    nodes, active = list(graph.nodes), np.zeros(graph.count, bool)
    active[inputs] = True
    for node in nodes:
        if node.sizes:
            active[node.results] = active[node.arguments[0]].any()
        elif node.operation in _SLOPES:
            active[node.results] = np.any([active[each] for each in node.arguments], 0)
    slopes = np.full(graph.count, ZERO)
    slopes[result] = ONE
    for node in reversed(nodes):
        live = (slopes[node.results] != ZERO) & active[node.results]
        if not live.any():
            continue
        if node.sizes:
            pairs = [(node.arguments[0], _matrix_slopes(graph, node, slopes[node.results]))]
        else:
            ids = [each[live] for each in (slopes[node.results], node.results, *node.arguments)]
            parts = _SLOPES[node.operation](*(Value(graph, each) for each in ids))
            pairs = [
                (x, part.re) for x, part in zip(ids[2:], parts, strict=True) if part is not None
            ]
        for targets, terms in pairs:
            wanted = active[targets] & (terms != ZERO)
            _accumulate(graph, slopes, targets[wanted], terms[wanted])
    return slopes[inputs]


def _accumulate(graph: Graph, slopes: Ids, targets: Ids, terms: Ids) -> None:
    if not len(targets):
        return
    order = np.argsort(targets, kind="stable")
    distinct, first, row = np.unique(targets[order], return_index=True, return_inverse=True)
    column = np.arange(len(order)) - first[row]
    table = np.full((len(distinct), column.max() + 1), ZERO)
    table[row, column] = terms[order]
    slopes[distinct] = graph.apply(Op.ADD, slopes[distinct], Value(graph, table).sum().re)


def _matrix_slopes(graph: Graph, node: Node, slope_ids: Ids) -> Ids:
    def matrix(ids: Ids, rows: int, cols: int) -> Value:
        return from_interleaved(graph, ids[: 2 * rows * cols], rows, cols)

    given, size = node.arguments[0], node.sizes[0]
    if node.operation == Op.MATMUL:
        rows, inner, cols = node.sizes
        a, b = matrix(given, rows, inner), matrix(given[2 * rows * inner :], cols, inner).T
        slope = matrix(slope_ids, rows, cols)
        if is_gram(a, b):  # one product gives the slopes of both factors
            by_a, by_b = a.like(np.zeros(a.shape)), matmul(b, slope + slope.H)
        else:
            by_a, by_b = matmul(slope, b.H), matmul(a.H, slope)
        return np.hstack([by_a.interleaved(), by_b.T.interleaved()])
    square, slope = matrix(node.results, size, size), matrix(slope_ids, size, size)
    rest, by_rest = (
        from_interleaved(graph, x[2 * size**2 :], -1) for x in (node.results, slope_ids)
    )
    if node.operation == Op.INVERSE:
        by_log = by_rest[0].real.plus_j((rest[1].conj() * by_rest[1]).imag)
        return (square.H * by_log - matmul(square.H, matmul(slope, square.H))).interleaved()
    inner_slope = identity(square, size) * by_rest.real
    if slope.interleaved().any():
        turn, gaps = matmul(square.H, slope), rest.real[None, :] - rest.real[:, None]
        # Eigenvectors of one eigenvalue can be chosen freely, so turning them changes nothing.
        apart = gaps * gaps > (rest.real * rest.real).sum() * 1e-12
        inner_slope = inner_slope + ((turn - turn.H) * (0.5 / gaps.where(apart, 1))).where(apart, 0)
    return matmul(matmul(square, inner_slope), square.H).interleaved()
