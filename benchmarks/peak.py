"""This CPU's float32 peak, measured, and the arithmetic that the capacity kernel must do."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch

from unfold.kernels.exchange import Array, Lanes, load, store
from unfold.kernels.lanes import WIDTH, double
from unfold.kernels.matrix import in_single, open_scratch, zero_of

_ROUNDS, _CHAINS = 10_000_000, 12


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


def capacity_step_flops(rx: int, tx: int, paths: int) -> int:
    """Float32 operations in one gradient step: matrix products, inverse and sines alone."""
    triangle = tx * (tx + 1) // 2
    multiply_adds = (
        3 * rx * tx * paths  # H, and the chain rule on both sides
        + triangle * rx  # the Gram matrix
        + 3 * triangle * tx  # its inverse, and two Hermitian products
        + rx * tx * tx  # the gradient in H
    )
    per_response = 3 + 30 + 6 + 7  # phase, sine and cosine, path gain, chain rule
    return 8 * multiply_adds + per_response * (rx + tx) * paths
