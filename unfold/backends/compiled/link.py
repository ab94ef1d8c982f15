"""A built-in link: H from the positions, and the chain rule back. Twin of `channels.propagation`.

A point or a wavevector is a complex number x + j z here. Layouts and wavevectors are columns, and
in the near field a second column of the wavevectors holds the curvatures. Sides are numbered in the
order of the variables, so side 0 is "tx" if that alone moves.
"""

import math
from typing import NamedTuple

from unfold.constants import SMALLEST_ROOT
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import phasor
from unfold.kernels.lanes.linalg import matmul
from unfold.kernels.lanes.making import band, empty
from unfold.kernels.lanes.matrix import Matrix, view, zero_of
from unfold.kernels.lanes.numbers import (
    Complex,
    Real,
    abs2,
    complex_from,
    conj,
    maximum,
    sqrt,
    zero_like,
)

_TURN_SQUARED = 4 * math.pi**2


class LinkSizes(NamedTuple):
    """A side that does not move has no antennas or paths here: it is folded into the core."""

    sides: int  # that move
    antennas: tuple[int, int]
    paths: tuple[int, int]
    is_diagonal: bool
    is_transposed: bool  # side 0 is tx, and so lies along the columns of the user's H


class Link(NamedTuple):
    """Each scenario has a band of rows in each matrix. All may share the wavevectors."""

    sizes: LinkSizes
    core: Matrix  # with the paths of side 0 along its rows
    wavevectors: tuple[Matrix, Matrix]


@kernel
def side_of(sizes: LinkSizes, layout: Matrix, side: int) -> Matrix:
    """One side's points, as a view."""
    like = complex_from(zero_of(layout), zero_of(layout))
    return view(layout, like, 2 * side * sizes.antennas[0], sizes.antennas[side], 1)


@kernel
def vectors_of(link: Link, side: int, index: int) -> Matrix:
    """The wavevectors of scenario `index`."""
    vectors, paths = link.wavevectors[side], link.sizes.paths[side]
    return band(vectors, index * paths if vectors.rows > paths else 0, paths)


@kernel
def core_of(link: Link, side: int, index: int) -> Matrix:
    """The core of that scenario, with this side's paths along its rows."""
    core = band(link.core, index * link.sizes.paths[0], link.sizes.paths[0])
    return core.T if side else core


@kernel
def responses_of(link: Link, index: int, layout: Matrix) -> tuple[Matrix, Matrix]:
    """Each side's in that scenario, [antennas, paths]."""
    first = response(vectors_of(link, 0, index), side_of(link.sizes, layout, 0))
    return first, response(vectors_of(link, 1, index), side_of(link.sizes, layout, 1))


@kernel
def _spherical(point: Complex, vector: Complex, curvature: Real) -> tuple[Real, Real]:
    twice = 2.0 * (conj(point) * vector).real - _TURN_SQUARED * curvature * abs2(point)
    return twice, sqrt(maximum(1.0 - curvature * twice, SMALLEST_ROOT))


@unit
def response(wavevectors: Matrix, points: Matrix) -> Matrix:
    """exp(j phase), [n, L]."""
    result = empty(points, points.rows, wavevectors.rows)
    for n in range(points.rows):
        point = points[n, 0]
        if wavevectors.cols > 1:
            for path in range(wavevectors.rows):
                twice, root = _spherical(point, wavevectors[path, 0], wavevectors[path, 1].real)
                result[n, path] = phasor(twice / (1.0 + root))
            continue
        for path in range(wavevectors.rows):
            vector = wavevectors[path, 0]
            result[n, path] = phasor(point.real * vector.real + point.imag * vector.imag)
    return result


@unit
def mixing_of(link: Link, side: int, index: int, other_response: Matrix) -> Matrix:
    """What turns the response of an antenna of this side into its row of H."""
    core = core_of(link, side, index)
    if link.sizes.sides == 1:
        return core
    if not link.sizes.is_diagonal:
        return matmul(core, other_response.T)
    gains = core if core.cols == 1 else core.T  # a diagonal is a row or a column
    result = empty(gains, gains.rows, other_response.rows)
    for path in range(result.rows):
        for n in range(result.cols):
            result[path, n] = gains[path, 0] * other_response[n, path]
    return result


@unit
def chain_rule(
    gradient: Matrix, mixed: Matrix, responses: Matrix, wavevectors: Matrix, points: Matrix
) -> Matrix:
    """df/dp [n, 1] from the gradient [n, others] in the rows `responses mixed`."""
    conjugate = empty(gradient, gradient.rows, gradient.cols)
    for n in range(gradient.rows):
        for other in range(gradient.cols):
            conjugate[n, other] = conj(gradient[n, other])
    by_path = matmul(conjugate, mixed.T)
    result = empty(gradient, gradient.rows, 1)
    for n in range(result.rows):
        total = zero_like(gradient[0, 0])
        for path in range(wavevectors.rows):
            slope = wavevectors[path, 0]
            if wavevectors.cols > 1:
                point, curvature = points[n, 0], wavevectors[path, 1].real
                root = _spherical(point, slope, curvature)[1]
                slope = (slope - _TURN_SQUARED * curvature * point) / root
            total -= (by_path[n, path] * responses[n, path]).imag * slope
        result[n, 0] = total
    return result
