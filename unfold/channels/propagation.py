"""From antenna positions to H, and from a gradient in H back to the positions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, ForwardPass, Positions
from unfold.channels.model import Channels
from unfold.constants import SMALLEST_ROOT


@dataclass(frozen=True, eq=False)
class Link(Arguments):
    """What an objective is a function of.

    Attributes:
        H: the channel matrix, complex [B, num_rx, num_tx].
        positions: for each moving side, "rx" or "tx", [B, antennas, 2] in wavelengths.
        extras: the channels' other data, each [B, ...].
    """

    H: Tensor
    positions: Positions
    extras: Mapping[str, Tensor]

    @property
    def matrices(self) -> dict[str, Tensor]:
        return {"H": self.H}


@dataclass(frozen=True, eq=False)
class Propagation(Chunk):
    """Channels prepared for the sides that move: H = A_rx C A_tx^T.

    A_side[n, l] is the `response` of antenna n to path l. A side that does not move has its
    response folded into C. In a pooled chunk, `core` and H have an axis of scenarios after B.
    `wavevectors` has it too, of length 1 if all scenarios have the same angles.

    Attributes:
        wavevectors: k for each moving side, [B, L, 2]: -2 pi u at rx and +2 pi u at tx. In the
            near field a third entry holds the curvature, -+1 / (2 pi distance).
        core: C, [B, L] if it is diagonal, else [B, Lr or users, Lt or users].
        removed: the amplitude [B] by which `core` was divided, where its scale does not matter.
    """

    wavevectors: dict[str, Tensor]
    core: Tensor
    removed: Tensor | None = None

    @classmethod
    def between_panels(cls, channels: Channels, extras: Mapping[str, Tensor]) -> "Propagation":
        """Both sides move."""
        vectors = {side: wavevectors_of(channels, side) for side in ("rx", "tx")}
        return cls(vectors, channels.gains, extras=extras)

    @classmethod
    def to_fixed(
        cls, channels: Channels, side: str, points: Tensor, extras: Mapping[str, Tensor]
    ) -> "Propagation":
        """`side` moves, and the other stands at `points` [K, 2]."""
        vectors = wavevectors_of(channels, opposite(side))
        return cls._folded(channels, side, response(vectors, points[None].to(vectors)), extras)

    @classmethod
    def to_users(
        cls, channels: Channels, side: str, users: int, spacing: float, extras: Mapping[str, Tensor]
    ) -> "Propagation":
        """`side` moves. Users that share paths stand at (k * spacing, 0), others at their own 0."""
        index = torch.arange(users, device=channels.gains.device)
        if channels.path_user is None:
            along_x = spacing * index.double()
            return cls.to_fixed(channels, side, torch.stack([along_x, 0 * along_x], 1), extras)
        owns = (channels.path_user[:, None] == index[:, None]).to(channels.gains.dtype)
        return cls._folded(channels, side, owns, extras)

    @classmethod
    def _folded(
        cls, channels: Channels, side: str, fixed: Tensor, extras: Mapping[str, Tensor]
    ) -> "Propagation":
        core = oriented(_mixing(channels.gains, side, fixed), side)
        return cls({side: wavevectors_of(channels, side)}, core, extras=extras)

    @property
    def _some_tensor(self) -> Tensor:
        return self.core

    @property
    def identity(self) -> Tensor:
        return self.core

    @property
    def is_diagonal(self) -> bool:
        """Whether `core` holds only a diagonal."""
        return self.core.ndim == 2 + self.is_pooled

    def scaled(self, amplitude: Tensor) -> "Propagation":
        """With each channel's gains divided by `amplitude` [B]."""
        core = self.core / amplitude.view(-1, *[1] * (self.core.ndim - 1))
        return replace(self, core=core, removed=amplitude)

    def as_given(self) -> "Propagation":
        if self.removed is None:
            return self
        return replace(self.scaled(1 / self.removed), removed=None)

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Propagation":
        vectors = {side: change(x) for side, x in self.wavevectors.items()}
        return replace(super().mapped(change), wavevectors=vectors, core=change(self.core))

    def select(self, rows: Tensor) -> "Propagation":
        picked = super().select(rows)
        return picked if self.removed is None else replace(picked, removed=self.removed[rows])

    def pooled(self, layouts: int, same_angles: bool) -> "Propagation":
        together = super().pooled(layouts, same_angles)
        vectors = {side: x[:, :1] for side, x in together.wavevectors.items()}
        return replace(together, wavevectors=vectors) if same_angles else together

    def at(self, positions: Positions) -> "LinkPass":
        return LinkPass(self, positions)


class LinkPass(ForwardPass):
    """Antennas placed in the channels, with the factors of H that the chain rule needs again."""

    def __init__(self, propagation: Propagation, positions: Positions) -> None:
        self.wavevectors, self._core = propagation.wavevectors, propagation.core
        self.responses = {s: response(k, positions[s]) for s, k in self.wavevectors.items()}
        self._mixings: dict[str, Tensor] = {}
        side = next(iter(self.responses))
        H = oriented(self.responses[side] @ self.mixing(side), side)
        self.link = Link(H, positions, propagation.extras)
        super().__init__(self.link, propagation.domains)

    def through_matrices(self, gradient: Tensor) -> Positions:
        return {side: self.pull_back(gradient, side) for side in self.responses}

    def mixing(self, side: str) -> Tensor:
        """The matrix [B, L, others] that turns an antenna's response into its row or column."""
        if side not in self._mixings:
            other = self.responses.get(opposite(side))
            if other is None:
                self._mixings[side] = oriented(self._core, side)
            else:
                self._mixings[side] = _mixing(self._core, side, other)
        return self._mixings[side]

    def pull_back(self, gradient: Tensor, side: str) -> Tensor:
        """The gradient [B, n, 2] in the positions of an f with df = Re tr(gradient^H dH)."""
        factors = self.mixing(side), self.responses[side], self.wavevectors[side]
        return chain_rule(oriented(gradient, side), *factors, self.link.positions[side])


def response(wavevectors: Tensor, points: Tensor) -> Tensor:
    """exp(j phase), [B, n, L], for wavevectors [B, L, 2 or 3] and points [B, n, 2].

    The phase is k.p. With a curvature c it is t / (1 + sqrt(1 - c t)), t = 2 k.p - 4 pi^2 c p.p,
    which is +-2 pi (d - |d u - p|) in a form that keeps its digits at large distances d.
    """
    phase, root = _phase(wavevectors, points)
    if root is not None:
        phase = phase / (1 + root)
    return torch.complex(phase.cos(), phase.sin())  # twice as fast as torch.polar


def _phase(wavevectors: Tensor, points: Tensor) -> tuple[Tensor, Tensor | None]:
    x, z = (points if wavevectors.ndim == 3 else points[:, None])[..., None].unbind(-2)
    k_x, k_z, *curvature = wavevectors.mT.contiguous()[..., None, :, :].unbind(-2)
    phase = torch.addcmul(x * k_x, z, k_z)
    if not curvature:
        return phase, None
    twice = 2 * phase - 4 * math.pi**2 * curvature[0] * (x * x + z * z)
    return twice, (1 - curvature[0] * twice).clamp_min(SMALLEST_ROOT).sqrt()


def chain_rule(
    gradient: Tensor, mixing: Tensor, responses: Tensor, wavevectors: Tensor, points: Tensor
) -> Tensor:
    """df/dp [B, n, 2] from the gradient [B, n, others] in the rows `responses @ mixing`."""
    by_phase = -((gradient.conj() @ mixing.mT) * responses).imag
    if wavevectors.shape[-1] == 3 and (root := _phase(wavevectors, points)[1]) is not None:
        by_phase = by_phase / root
    result = by_phase @ wavevectors
    result = result if wavevectors.ndim == 3 else result.sum(1)
    if wavevectors.shape[-1] == 2:
        return result
    return result[..., :2] - 4 * math.pi**2 * result[..., 2:] * points


def oriented(matrix: Tensor, side: str) -> Tensor:
    """An rx-by-tx matrix with `side` along its rows; applied twice, the matrix itself."""
    return matrix if side == "rx" else matrix.mT


def opposite(side: str) -> str:
    """The other end of the link."""
    return "tx" if side == "rx" else "rx"


def wavevectors_of(channels: Channels, side: str) -> Tensor:
    """One end's `Propagation.wavevectors`."""
    scale = -2 * math.pi if side == "rx" else 2 * math.pi
    vectors = scale * (channels.rx_directions if side == "rx" else channels.tx_directions)
    distance = channels.extras.get(f"distance_{side}") if channels.near_field else None
    if distance is None:
        return vectors
    curvature = (1 / (scale * distance.where(distance != 0, 1))).where(distance != 0, 0)
    return torch.cat([vectors, curvature[..., None]], -1)


def _mixing(core: Tensor, side: str, other_response: Tensor) -> Tensor:
    if core.ndim < other_response.ndim:
        return (other_response * core[..., None, :]).mT
    return oriented(core, side) @ other_response.mT
