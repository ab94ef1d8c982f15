"""Arithmetic along the last axis, which the round sets share."""

import torch
from torch import Tensor

from unfold.constants import SMALLEST_SQUARE


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner products, [..., 1]."""
    return (first * second).sum(-1, keepdim=True)


def normal_from(draws: Tensor) -> Tensor:
    """Standard normal numbers, from uniform ones in [-1, 1)."""
    return torch.special.ndtri(((draws + 1) / 2).clamp(1e-12, 1 - 1e-12))


def of_length_one(vectors: Tensor, axis: int) -> Tensor:
    """Each vector over its length. One of length 0 becomes the unit vector along `axis`."""
    fallback = torch.eye(vectors.shape[-1], dtype=vectors.dtype, device=vectors.device)[axis]
    vectors = vectors.where(dot(vectors, vectors) > SMALLEST_SQUARE, fallback)
    return vectors / dot(vectors, vectors).sqrt()
