"""A problem's channels and constraints at an ordinary scale, where its solutions allow that.

Ridges, learned features and the classical rho all assume gains of about 1. Where the SNR matters,
snr_db goes with the gains. Where it does not, as for the least power, path loss must not reach
them. Solvers also take a constraint of 1e-6 as met, so one in watts must be enlarged for them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.channels.chunk import DERIVED, Arguments, Chunk, Positions, repeated
from unfold.channels.propagation import Propagation
from unfold.model.model import Model
from unfold.model.parts import Units
from unfold.model.scoring import Score, score

_ORDINARY = 4.0  # a link's power within this factor of 1 is left as it is
_CHANNELS, _LAYOUTS, _TOLERANCE = 3, 4, 1e-5
_TRIAL_LAYOUTS = 4
_SMALL_CHANGE = 1e-2  # of a constraint between layouts, below which it is enlarged
_SHORT_MOVE, _LARGEST_SHORT_CHANGE = 1e-5, 1e-2  # as shares of a natural move, and of its change
CONSTRAINT_FACTORS = f"{DERIVED}constraint factors"


@dataclass(frozen=True)
class LinkUnits(Units):
    """For a `Problem`. The constraints of a shipped one are of an ordinary size already."""

    is_shipped: bool
    depends_on_snr: bool  # only a shipped problem's word is taken for it

    def measured(self, model: Model, chunk: Chunk) -> Chunk:
        return _with_factors(model, chunk) if model.constrained and not self.is_shipped else chunk

    @torch.no_grad()
    def normalised(self, model: Model, chunk: Propagation) -> Chunk:
        if model.constrained or (self.is_shipped and self.depends_on_snr):
            return chunk
        core, (first, *others) = chunk.core.resolve_conj(), model.sides.values()
        links = chunk.scenarios * (1 if others else first.others)  # each user has one
        power = torch.view_as_real(core).flatten(1).square().sum(1) / links
        unusual = (power > 0) & ((power < 1 / _ORDINARY) | (power > _ORDINARY))
        if not unusual.any():
            return chunk
        scaled = chunk.scaled(power.sqrt().where(unusual, 1))
        order = power.log().abs().where(unusual, 0).argsort(descending=True)
        extreme = order[: min(int(unusual.sum()), _CHANNELS)]
        return scaled if self.is_shipped or _ranks_alike(model, scaled.select(extreme)) else chunk

    def constraints(self, args: Arguments, values: Tensor) -> Tensor:
        factors = args.extras.get(CONSTRAINT_FACTORS)
        return values if factors is None else values * factors.flatten(1)

    def restored(self, model: Model, chunk: Chunk, positions: Positions, found: Score) -> Score:
        given = chunk.as_given()
        return found if given is chunk else score(model, given, positions)


@torch.no_grad()
def _with_factors(model: Model, chunk: Chunk) -> Chunk:
    """With a power of 2 for each small constraint, by which it changes by about 1 between layouts.

    A constraint that the resources meet with equality changes by its rounding errors alone, and
    those must not be enlarged. A real change shrinks with the move and rounding does not, so each
    trial layout is also moved by a very short way.
    """
    generator, starts = torch.Generator().manual_seed(0), model.start_layouts()

    def values_at(offsets: dict[str, Tensor], share: float) -> Tensor:
        layouts = {side: starts[side] + share * x for side, x in offsets.items()}
        args = chunk.at(repeated(layouts, chunk)).args
        return model.user_constraints(args, model.resources.update(args, None))

    far, short = [], []
    for _ in range(_TRIAL_LAYOUTS):
        offsets = {
            side: torch.randn(x.shape, generator=generator, dtype=x.dtype, device="cpu")
            * model.domain_of(side).natural_lengths(x)
            for side, x in starts.items()
        }
        far.append(values_at(offsets, 1))
        short.append(values_at(offsets, 1 + _SHORT_MOVE) - far[-1])
    change, short_change = torch.stack(far).std(0), torch.stack(short).abs().amax(0)
    is_smooth = (short_change > 0) & (short_change < _LARGEST_SHORT_CHANGE * change)
    is_small = is_smooth & (change < _SMALL_CHANGE)
    if not is_small.any():
        return chunk
    factors = (-change.log2().round()).exp2().where(is_small, 1)
    return chunk.with_extras({CONSTRAINT_FACTORS: factors.view(*chunk.leading_shape, -1)})


def _ranks_alike(model: Model, scaled: Chunk) -> bool:
    """Whether a few layouts' scores at one scale are a rising line of those at the other."""
    generator, count = torch.Generator().manual_seed(0), len(scaled)
    scaled = scaled.select(torch.arange(count, device=scaled.device).repeat_interleave(_LAYOUTS))
    positions = {}
    for side, start in model.start_layouts().items():
        offsets = torch.rand(len(scaled), *start.shape, generator=generator, device="cpu")
        positions[side] = (start + 0.3 * offsets).to(scaled.device)

    def standardised(chunk: Chunk) -> Tensor:
        args = chunk.at(positions).args
        scores = model.scores(args, model.resources.best(args, None))
        values = torch.stack([scores.objective, scores.metric]).view(2, count, _LAYOUTS)
        return (values - values.mean(2, keepdim=True)) / values.std(2, keepdim=True)

    try:
        differences = standardised(scaled) - standardised(scaled.as_given())
        return bool((differences.abs() < _TOLERANCE).all())
    except torch.linalg.LinAlgError:
        return False
