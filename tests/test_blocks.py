"""The building blocks, against NumPy and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from unfold import blocks


def drawn(rng, *shape):
    return torch.from_numpy(rng.normal(size=shape) + 1j * rng.normal(size=shape))


def unit(theta, phi):
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("near", [False, True])
def test_the_channel_matrix_is_the_sum_over_paths(rng, axes, near):
    angles, gains = rng.uniform(0, np.pi, (4, 2, 5)), drawn(rng, 2, 5)
    distance = rng.uniform(4, 9, (2, 5))
    channels = unfold.Channels.from_angles(*angles, gains)
    if near:
        extras = {f"distance_{side}": torch.from_numpy(distance) for side in ("rx", "tx")}
        channels = replace(channels, extras=extras).with_near_field()
    rx, tx = rng.uniform(-1, 1, (2, 2, 3, 3)) * [1, axes - 2, 1]

    def lead(directions, points):
        """How much nearer each point is to each path's source than the origin is."""
        if not near:
            return np.einsum("bld,bnd->bln", directions, points)
        sources = (directions * distance[..., None])[:, :, None]
        return distance[..., None] - np.linalg.norm(sources - points[:, None], axis=3)

    # Within the panel, the paper's receive direction is opposite to the source's. It is in front.
    towards_rx = unit(*angles[:2]) * [-1, 1, -1]
    given = [torch.from_numpy(x if axes == 3 else x[..., ::2]) for x in (rx, tx)]
    if near:  # with the sign of the conjugated response
        at_rx = np.exp(-2j * np.pi * lead(-towards_rx, rx))
    else:
        at_rx = np.exp(2j * np.pi * lead(towards_rx, rx))
    at_tx = np.exp(2j * np.pi * lead(unit(*angles[2:]), tx))
    expected = np.einsum("blm,bl,bln->bmn", at_rx, gains.numpy(), at_tx)
    np.testing.assert_allclose(blocks.channel_matrix(channels, *given), expected, atol=1e-10)


def test_channels_from_direction_cosines_take_them_as_given(rng):
    u, gains, points = rng.uniform(-1, 1, (3, 4, 2)), drawn(rng, 3, 4), rng.normal(size=(3, 2, 2))
    H = blocks.channel_matrix(
        unfold.Channels.from_directions(None, u, gains), tx=torch.tensor(points)
    )
    expected = gains.numpy()[:, None] @ np.exp(2j * np.pi * u @ points.transpose(0, 2, 1))
    np.testing.assert_allclose(H, expected, atol=1e-12)


@pytest.mark.parametrize("exponent", [1.0, 4.0, 8.0])
def test_an_element_radiates_as_much_as_an_isotropic_one(exponent):
    ahead = (torch.arange(20_000).double() + 0.5) / 10_000 - 1  # uniform on the sphere
    sources = torch.stack([(1 - ahead**2).sqrt(), ahead, 0 * ahead], 1)[None]
    gain = blocks.element_gain(sources, torch.tensor([[[0.0, 1, 0]]]).double(), exponent)
    assert gain.square().mean() == pytest.approx(1, abs=1e-4)


def test_a_half_wavelength_line_has_no_coupling_and_a_dense_one_is_superdirective():
    line = torch.tensor([[[k, 0.0] for k in range(3)]]).double()
    torch.testing.assert_close(blocks.coupling(line / 2)[0], torch.eye(3).double())
    endfire = blocks.steering(torch.tensor([[[1.0, 0]]]).double(), 0.01 * line)
    H = blocks.coupled(endfire, tx_coupling=blocks.coupling(0.01 * line))
    assert blocks.power_of(H).sum() == pytest.approx(3**2, rel=1e-3)


def test_coupling_has_the_singular_values_of_the_symmetric_form(rng):
    H, (left, right) = drawn(rng, 1, 3, 3), blocks.coupling(torch.tensor(rng.random((2, 3, 2))))

    def inverse_root(C):
        values, vectors = np.linalg.eigh(C.numpy())
        return vectors / np.sqrt(values) @ vectors.T

    expected = np.linalg.svd(inverse_root(left) @ H[0].numpy() @ inverse_root(right))[1]
    found = torch.linalg.svdvals(blocks.coupled(H, left[None], right[None]))
    np.testing.assert_allclose(found[0], expected)


def test_beams_keep_their_powers_and_zero_force_at_a_high_snr(rng):
    H, identity = drawn(rng, 2, 3, 6), torch.eye(3, dtype=torch.complex128).expand(2, 3, 3)
    W = blocks.beams(H, identity, 1e9)
    expected = np.linalg.pinv(H)
    expected *= np.sqrt(1e9) / np.linalg.norm(expected, axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(W, expected, rtol=1e-6)
    split = blocks.with_array_powers(W, [2, 4], torch.tensor([[1.0, 2], [3, 4]])).abs().square()
    np.testing.assert_allclose(
        [split[:, :2].sum((1, 2)), split[:, 2:].sum((1, 2))], [[1, 3], [2, 4]]
    )


def test_rates_of_one_and_of_several_streams(rng):
    R = drawn(rng, 1, 4, 4)
    powers = abs(R[0].numpy()) ** 2
    single = np.log2(1 + np.diag(powers) / (powers.sum(1) - np.diag(powers) + 1))
    np.testing.assert_allclose(blocks.rate(blocks.sinr(R))[0], single)
    np.testing.assert_allclose(blocks.stream_rates(R, 4)[0], single)
    own, other = R[0, :2, :2].numpy(), R[0, :2, 2:].numpy()
    whitened = own.conj().T @ np.linalg.solve(np.eye(2) + other @ other.conj().T, own)
    expected = np.log2(np.linalg.det(np.eye(2) + whitened).real)
    assert blocks.stream_rates(R, 2)[0, 0] == pytest.approx(expected)
    assert blocks.capacity(R) == pytest.approx(np.log2(1 + np.linalg.svd(R[0])[1] ** 2).sum())


def test_beam_gain_and_bound_of_a_half_wavelength_line():
    points, u = torch.arange(8).double().view(1, 8, 1) / 2, torch.tensor([[[0.3], [0.55]]]).double()
    matched = blocks.steering(u[:, :1], points).mH / 8**0.5
    np.testing.assert_allclose(blocks.beam_gain(u, points, matched), [[8, 0]], atol=1e-10)
    assert blocks.crb(points, 10) == pytest.approx(6 / (np.pi**2 * 10 * 8 * (8**2 - 1)))
