"""The hand-written kernel for `problems.latency`, for as many users as are enumerated exactly.

The constants have a row per user: `Latency.task_terms`, then P and the result share.
"""

from unfold.constants import POWER_FLOOR, SINGULAR_RIDGE
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.elementary import log1p
from unfold.kernels.lanes.linalg import (
    column_energy,
    energy,
    ridge_inverse,
    weighted_inverse_gradient,
)
from unfold.kernels.lanes.making import empty, filled
from unfold.kernels.lanes.matrix import Matrix, empty_of
from unfold.kernels.lanes.numbers import Real, complex_from, conj, rint, sqrt, where, zero_like

_LOCAL, _UPLOAD, _LOAD, _POWER, _RESULT_SHARE, CONSTANTS_PER_USER = range(6)


@kernel
def stand_in(H: Matrix, constants: Matrix, smoothing: Real, blend: Real) -> Matrix:
    """See the shortcuts of `Latency`."""
    power = constants[0, _POWER]
    inverse, _ = ridge_inverse(H, smoothing / power)
    efficiency, slopes = empty(constants, H.cols, 1), empty(constants, H.cols, 1)
    for k in range(H.cols):
        efficiency[k, 0] = log1p(power / inverse[k, k].real)
    offload = _decide(efficiency, constants)
    for k in range(H.cols):
        noise, nats = inverse[k, k].real, efficiency[k, 0]
        sinr = power / noise
        slopes[k, 0] = _sent(offload, constants, k) * (sinr / nats) / ((1.0 + sinr) * noise * nats)
    return weighted_inverse_gradient(H, inverse, slopes, blend)


@kernel
def finish(H: Matrix, constants: Matrix) -> tuple[Real, Real, Matrix]:
    """The total time, as objective and as metric, and the CPU shares [users, 1]."""
    efficiency = _noise_gains(H)
    for k in range(H.cols):
        efficiency[k, 0] = log1p(constants[0, _POWER] / efficiency[k, 0])
    offload = _decide(efficiency, constants)
    seconds = load = zero_like(efficiency[0, 0])
    for k in range(H.cols):
        seconds += _sent(offload, constants, k) / efficiency[k, 0]
        seconds += (1.0 - offload[k, 0]) * constants[k, _LOCAL]
        load += offload[k, 0] * constants[k, _LOAD]
    shares = empty(H, H.cols, 1)
    for k in range(H.cols):
        share = where(offload[k, 0] > 0.5, constants[k, _LOAD] / load, 0.0)
        shares[k, 0] = complex_from(share, 0.0)
    return seconds + load * load, seconds + load * load, shares


@kernel
def _sent(offload: Matrix, constants: Matrix, user: int) -> Real:
    share = where(offload[user, 0] > 0.5, 1.0, constants[user, _RESULT_SHARE])
    return share * constants[user, _UPLOAD]


@kernel
def _decide(efficiency: Matrix, constants: Matrix) -> Matrix:
    """1 for the users [K, 1] of the best set. Each user doubles the table of sets so far."""
    users, zero = efficiency.rows, zero_like(efficiency[0, 0])
    sums = empty_of(constants, complex_from(zero, zero), 1 << users, 1)  # change + j load
    sums[0, 0] = complex_from(zero, zero)
    best_cost = best_set = zero
    for k in range(users):
        extra_upload = (1.0 - constants[k, _RESULT_SHARE]) * constants[k, _UPLOAD]
        change = extra_upload / efficiency[k, 0] - constants[k, _LOCAL]
        for others in range(1 << k):
            total = sums[others, 0] + complex_from(change, constants[k, _LOAD])
            sums[others + (1 << k), 0] = total
            cost = total.real + total.imag * total.imag
            best_set = where(cost < best_cost, others + (1 << k), best_set)
            best_cost = where(cost < best_cost, cost, best_cost)
    offload = empty(constants, users, 1)
    for k in range(users):
        higher_bits = rint(0.5 * best_set - 0.25)
        offload[k, 0], best_set = best_set - 2.0 * higher_bits, higher_bits
    return offload


@kernel
def _noise_gains(H: Matrix) -> Matrix:
    """The diagonal [K, 1] of (H^H H + ridge I)^-1, by modified Gram-Schmidt.

    The column operations that orthonormalise [H; sqrt(ridge) I] leave sqrt(ridge) T in the lower
    block, where T T^H is that inverse.
    """
    antennas, users = H.rows, H.cols
    ridge = SINGULAR_RIDGE * (energy(H) + POWER_FLOOR)
    stacked = filled(H, zero_like(H[0, 0]), antennas + users, users)
    for k in range(users):
        for m in range(antennas):
            stacked[m, k] = H[m, k]
        stacked[antennas + k, k] += sqrt(ridge)
        for earlier in range(k):
            overlap = zero_like(H[0, 0])
            for m in range(stacked.rows):
                overlap += conj(stacked[m, earlier]) * stacked[m, k]
            for m in range(stacked.rows):
                stacked[m, k] -= overlap * stacked[m, earlier]
        scale = 1.0 / sqrt(column_energy(stacked, k))
        for m in range(stacked.rows):
            stacked[m, k] *= scale
    gains = empty_of(H, ridge, users, 1)
    for k in range(users):
        gains[k, 0] = column_energy(stacked.T, antennas + k) / ridge
    return gains
