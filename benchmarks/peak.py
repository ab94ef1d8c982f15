"""This CPU's float32 peak, measured, and the arithmetic that the kernels must do."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from unfold import Unfolded
from unfold.backends.compiler.instructions import Header, MatrixField, Op, Segment, joint_segment
from unfold.backends.compiler.listing import Instruction, segments_of
from unfold.kernels.lanes.exchange import Array, Lanes, load, store
from unfold.kernels.lanes.making import in_single
from unfold.kernels.lanes.matrix import open_scratch, zero_of
from unfold.kernels.lanes.numbers import double
from unfold.kernels.width import WIDTH
from unfold.network.coefficients import POLICY_UNITS

_ROUNDS, _CHAINS = 10_000_000, 12
_FLOPS = {Op.MULTIPLY_ADD: 2, Op.MULTIPLY_SUB: 2, Op.SIN: 15, Op.COS: 15, Op.NEG: 0}  # others: 1


@numba.njit(nogil=True)
def _multiply_add(values: Array, buffer: Array, rounds: int) -> None:
    """Twelve independent chains in registers: enough to hide the latency on current CPUs."""
    scratch = open_scratch(buffer)
    lanes = load(scratch, zero_of(scratch), values, Lanes(0, 1), 0, _CHAINS + 2, 1)
    v = in_single(lanes)
    a, b, c, d, e, f = v[0, 0], v[1, 0], v[2, 0], v[3, 0], v[4, 0], v[5, 0]
    g, h, i, j, k, m = v[6, 0], v[7, 0], v[8, 0], v[9, 0], v[10, 0], v[11, 0]
    x, y = v[12, 0], v[13, 0]
    for _ in range(rounds):
        a, b, c, d, e, f = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y, f * x + y
        g, h, i, j, k, m = g * x + y, h * x + y, i * x + y, j * x + y, k * x + y, m * x + y
    lanes[0, 0] = double(a + b + c + d + e + f + g + h + i + j + k + m)
    store(values, 0, 0, lanes)


def peak_flops() -> int:
    """Keep every thread at fused multiply-adds, and return the operations done."""

    def work(_: int) -> None:
        values = np.full((WIDTH, _CHAINS + 2), 0.5)
        _multiply_add(values, np.empty(2**14, np.uint8), _ROUNDS)

    threads = torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
    return threads * _ROUNDS * _CHAINS * WIDTH * 2


def capacity_flops(network: Unfolded, antennas: int, paths: int, sites: int) -> int:
    """Float32 operations for one square channel, without the projections and the scoring."""
    n, triangle = antennas, antennas * (antennas + 1) // 2
    response = 3 + 30  # a phase, and its sine and cosine
    step = (
        8
        * (
            3 * n * n * paths  # H, and the chain rule on both sides
            + 4 * triangle * n  # the Gram matrix, its inverse, and two Hermitian products
            + n**3  # the gradient in H
        )
        + (response + 6 + 7) * 2 * n * paths
    )  # with the path's gain and the chain rule
    survey = sites * (paths * (response + 8 * n) + 8 * triangle)  # H's rows, and their mean
    point = 8 * triangle + 4 * n + 5 * n + 12 * POLICY_UNITS  # its gain, distances and score
    placement = 2 * (survey + n * (8 * n**3 // 3 + sites * point))
    layers = network.layers + (network.placements - 1) * network.refiner_layers
    return layers * network.steps * step + network.placements * placement


def _flops_in(instruction: Instruction) -> int:
    each = _FLOPS.get(instruction.operation, 1)
    if instruction.operation == Op.MATMUL:
        each = 4 * int(instruction.words[MatrixField.INNER])  # for a real or an imaginary part
    return each * len(instruction.results)


def system_flops(network: Unfolded, code: Any) -> int:
    """Those of a system's program for one channel, without the steps' own and the policy's."""
    flops = [sum(map(_flops_in, segment)) for segment in segments_of(code)]
    elements, plan = int(code[Header.ELEMENTS]), network.plan()
    joint = joint_segment(elements)
    sweep = sum(flops[Segment.FIRST_ELEMENT :]) + (elements - 1) * sum(flops[joint : joint + 2])
    layers = sum((network.layers, network.refiner_layers)[x.schedule] for x in plan)
    steps = layers * network.steps * sum(flops[Segment.FREE :])
    return steps + sum(x.policy_row is not None for x in plan) * (network.points + 1) * sweep
