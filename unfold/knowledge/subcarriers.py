"""Channels whose subcarriers are taken one by one, or together as the scenarios of each channel."""

from dataclasses import dataclass
from functools import cached_property

import torch

from unfold.channels.chunk import Chunk, Positions
from unfold.knowledge.thinning import picked_scenarios
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.pool import Pool
from unfold.model.pooled import pooled


@dataclass(frozen=True, eq=False)
class Subcarriers:
    """Of B channels, which each have `count`. A narrowband channel has one."""

    model: Model
    data: Source  # [B x count], each channel's subcarriers in a row
    count: int
    most_together: int  # the subcarriers of one channel that fit in memory
    anchors: Positions | None  # [B, antennas, 2], from which a reach counts

    def repeated(self, values: Positions) -> Positions:
        """[B x count, ...] from a value for each channel."""
        return {name: x.repeat_interleave(self.count, 0) for name, x in values.items()}

    @cached_property
    def chunk(self) -> Chunk:
        """With a row for each subcarrier."""
        return self.model.prepare(self.data, self.anchors and self.repeated(self.anchors))

    def together(self) -> tuple[Model, Chunk]:
        """The mean over each channel's subcarriers, which share all that is not per subcarrier."""
        model, device = self.model, self.data.device
        picks = picked_scenarios(self.count, self.count, Pool(), self.most_together).to(device)
        firsts = torch.arange(0, len(self.data), self.count, device=device)
        chunk = model.reader.propagate(self.data).select((firsts[:, None] + picks).flatten())
        model = pooled(model.sharing("layout", "channel"), Pool(), len(picks))
        chunk = model.with_regions(chunk.pooled(len(firsts), same_angles=False), self.anchors)
        return model, model.units.measured(model, chunk)
