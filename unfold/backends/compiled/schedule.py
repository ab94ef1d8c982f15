"""A variable's coefficients. Twin of `network.schedule` and `channels.statistics`."""

from typing import NamedTuple

from unfold.constants import POWER_FLOOR, SPREAD_FLOOR
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import log, sigmoid
from unfold.kernels.lanes.exchange import Array
from unfold.kernels.lanes.linalg import column_energy
from unfold.kernels.lanes.making import empty
from unfold.kernels.lanes.matrix import Matrix, empty_of, zero_of
from unfold.kernels.lanes.numbers import Complex, Real, abs2, maximum, minimum, zero_like
from unfold.network.coefficients import ADAPTATION_SCALE, FEATURE_LIMIT


class Weights(NamedTuple):
    """The parameters and buffers of a Schedule."""

    base: Array
    input_weight: Array
    input_bias: Array
    output_weight: Array
    low: Array
    span: Array


@unit
def path_statistics(
    core: Matrix, is_diagonal: bool, wavevectors: Matrix
) -> tuple[Real, Real, Real, Complex]:
    """Power, entropy, spread and the anisotropy's first row. `core` has the paths in its rows."""
    gains = core.T if is_diagonal and core.rows == 1 else core
    zero = zero_like(gains[0, 0].real)
    shares, power = empty_of(gains, zero, gains.rows, 1), zero + POWER_FLOOR
    for path in range(gains.rows):
        shares[path, 0] = column_energy(gains.T, path)
        power += shares[path, 0]
    centre = traceless = zero_like(wavevectors[0, 0])
    entropy, spread = zero, zero + SPREAD_FLOOR
    for path in range(gains.rows):
        shares[path, 0] = shares[path, 0] / power
        centre += shares[path, 0] * wavevectors[path, 0]
        entropy -= shares[path, 0] * log(shares[path, 0] + POWER_FLOOR)
    for path in range(gains.rows):
        offset = wavevectors[path, 0] - centre
        spread += shares[path, 0] * abs2(offset)
        traceless += shares[path, 0] * offset * offset
    return power, entropy, spread, traceless / spread


@kernel
def features(measured: Matrix, fixed: Array) -> Matrix:
    """[features, 1]: those of the channel, `measured` [1, .], and then the variable's own."""
    result = empty(measured, measured.cols + len(fixed), 1)
    for i in range(result.rows):
        own = i - measured.cols
        value = measured[0, i] if own < 0 else zero_of(measured) + fixed[own]
        result[i, 0] = minimum(maximum(value, -FEATURE_LIMIT), FEATURE_LIMIT)
    return result


@unit
def coefficients(inputs: Matrix, weights: Weights, result: Matrix) -> None:
    """`result` [layers, coefficients] has what is added to the raw values, and gets the values."""
    zero = zero_like(inputs[0, 0])
    hidden = empty(inputs, len(weights.input_bias), 1)
    for k in range(hidden.rows):
        total = zero + weights.input_bias[k]
        for i in range(len(weights.input_weight)):
            total += inputs[i, 0] * weights.input_weight[i, k]
        hidden[k, 0] = ADAPTATION_SCALE * (2.0 * sigmoid(2.0 * total) - 1.0)  # tanh
    for layer in range(result.rows):
        for column in range(result.cols):
            raw = result[layer, column] + weights.base[layer, column]
            for k in range(hidden.rows):
                raw += hidden[k, 0] * weights.output_weight[k, layer * result.cols + column]
            result[layer, column] = weights.low[column] + weights.span[column] * sigmoid(raw)
