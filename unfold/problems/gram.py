"""Operations on the Gram matrix H^H H that the built-in problems share."""

import torch
from torch import Tensor

from unfold.constants import POWER_FLOOR, RIDGE_RANGE


def identity_like(matrix: Tensor) -> Tensor:
    """The identity with as many columns as `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def squared_magnitude(values: Tensor) -> Tensor:
    """|z|^2 without the square root that `abs` takes."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal [B, K] of Hermitian matrices [B, K, K]."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def ridge_inverse(H: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """R = (H^H H + ridge I)^-1 [B, K, K], with the ridge [B] kept within RIDGE_RANGE.

    Returns R and the ridge that was used.
    """
    gram = H.mH @ H
    mean_power = diagonal(gram).mean(1) + POWER_FLOOR
    ridge = torch.clamp(ridge, RIDGE_RANGE[0] * mean_power, RIDGE_RANGE[1] * mean_power)
    diagonal(gram).add_(ridge[:, None])
    return torch.linalg.inv_ex(gram).inverse, ridge


def weighted_inverse_gradient(H: Tensor, inverse: Tensor, weights: Tensor, blend: Tensor) -> Tensor:
    """Half the gradient in H of log sum_k w_k R_kk, at fixed w, for R = `inverse`.

    `blend` [B] moves w from `weights` [B, K] towards 1 / R_kk, where all users count alike.
    """
    noise = diagonal(inverse)
    weights = weights / ((weights * noise).sum(1, keepdim=True) + POWER_FLOOR)
    weights = torch.lerp(weights, 1 / (noise.shape[1] * noise), blend[:, None])
    return H @ ((inverse * -weights[:, None]) @ inverse)


def is_nearly_singular(H: Tensor, share: float = 1.0) -> Tensor:
    """Whether H^H H has an eigenvalue below this share of the least ridge in float32, [B]."""
    gram = H.mH @ H
    floor = share * RIDGE_RANGE[0] * diagonal(gram).mean(1)
    diagonal(gram).sub_(floor[:, None])
    return (torch.linalg.cholesky_ex(gram).info > 0) & (diagonal(gram).amin(1) > 0)
