"""Sorts the beams of a Ball into groups, each with the distinct rows that it is sent through.

The gradient in a survey also shows which beam each row wants, and so where the beams should start.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.reformulation.products import HARMS, HELPS, Meeting, Use

_MOST_ROWS = 32  # or twice the antennas. A product with more is a pattern over many angles
_PARALLEL = 1 - 1e-9
_SPARE = 0.3  # at the start, the signal of a row that has no beam of its own, or the reverse

_Beam = tuple[int, ...]  # the places of its entries in the flattened W


class BeamGroup(NamedTuple):
    """Beams that are all sent through the same rows, as those of one base station are."""

    rows: list[tuple[Use, list[int]]]  # which rows of which products
    beams: Tensor  # [M, N], places in the flattened W
    first_signals: Tensor  # [rows, M]: what each row is to get of each beam at the start
    has_floor: Tensor  # [rows]: it has a beam of its own, which a constraint asks for

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and beams."""
        return len(self.has_floor), len(self.beams)


@dataclass(eq=False)
class _Row:
    """A row where it is first met, and what all its uses say of it."""

    use: Use
    number: int
    values: Tensor
    helping: set[_Beam] = field(default_factory=set)
    harming: set[_Beam] = field(default_factory=set)
    helps_a_constraint: bool = False

    def is_same(self, use: Use, number: int, values: Tensor, may_be_off: bool) -> bool:
        """Another product may scale it. In one product, parallel rows are different receivers.

        Rows that a decision has switched off are all 0, and can be told apart by their place alone.
        """
        if may_be_off and not values.any():
            return use != self.use and number == self.number and not self.values.any()
        if use == self.use or len(values) != len(self.values):
            return torch.equal(values, self.values)
        overlap = torch.vdot(self.values, values).abs()
        return bool(overlap > _PARALLEL * self.values.norm() * values.norm())

    @property
    def is_avoided(self) -> bool:
        """As an eavesdropper is."""
        return bool(self.harming) and not self.helping


def beam_groups(meetings: Sequence[Meeting], may_be_off: bool = False) -> list[BeamGroup]:
    """Rows of constraints come first, and avoided ones last. Of beams that overlap, one counts.

    `may_be_off` says that the model has decisions.
    """
    known: list[_Row] = []
    rows_of: dict[_Beam, set[int]] = {}  # places in `known`
    for meeting in sorted(meetings, key=lambda x: x.use.function == 0):
        if len(meeting.rows) > max(_MOST_ROWS, 2 * meeting.rows.shape[1]):
            continue
        places, beams = (
            _places_in(known, meeting, may_be_off),
            list(map(tuple, meeting.beams.tolist())),
        )
        for (number, own), effect in zip(meeting.pairs.tolist(), meeting.effects, strict=True):
            row, beam = known[places[number]], beams[own]
            rows_of.setdefault(beam, set()).add(places[number])
            if effect == HELPS:
                row.helping.add(beam)
                row.helps_a_constraint |= meeting.use.function > 0
            elif effect == HARMS:
                row.harming.add(beam)
    beams_of, taken = dict[tuple[int, ...], list[_Beam]](), set[int]()
    for beam in sorted(rows_of, key=lambda x: (-len(x), x)):
        if taken.isdisjoint(beam) and len(set(beam)) == len(beam):
            taken.update(beam)
            beams_of.setdefault(tuple(sorted(rows_of[beam])), []).append(beam)
    return [_group([known[k] for k in members], own) for members, own in beams_of.items()]


def _places_in(known: list[_Row], meeting: Meeting, may_be_off: bool) -> list[int]:
    """Of the meeting's rows. Those that are new are added."""
    places, use = [], meeting.use
    for number, values in enumerate(meeting.rows.detach()):
        same = (k for k, row in enumerate(known) if row.is_same(use, number, values, may_be_off))
        places.append(next(same, len(known)))
        if places[-1] == len(known):
            known.append(_Row(use, number, values))
    return places


def _group(rows: list[_Row], beams: list[_Beam]) -> BeamGroup:
    rows = sorted(rows, key=lambda x: x.is_avoided)
    runs = [(use, [x.number for x in run]) for use, run in groupby(rows, lambda x: x.use)]
    signals = _first_signals(rows, beams)
    is_asked_for = torch.tensor([x.helps_a_constraint for x in rows])
    has_floor = is_asked_for & (signals.amax(1) == 1)
    return BeamGroup(runs, torch.tensor(beams), signals.to(torch.complex128), has_floor)


def _first_signals(rows: list[_Row], beams: list[_Beam]) -> Tensor:
    """A row that is helped by one beam alone gets that one. Otherwise beam k serves row k.

    Under a minimum the gradient shows one row only, and the others must go by their order.
    """
    served = sum(not x.is_avoided for x in rows) or len(rows)
    by_order = torch.zeros(len(rows), len(beams), dtype=torch.float64)
    turns = torch.arange(max(served, len(beams)))
    by_order[turns % served, turns % len(beams)] = _SPARE if len(beams) > 1 else 1
    by_order[:served].diagonal().fill_(1)
    signals = by_order.clone()
    for k, row in enumerate(rows):
        wanted = torch.tensor([beam in row.helping for beam in beams])
        if wanted.sum() == 1 and by_order[k, wanted] != 1:
            signals[k] = wanted
    signals[:served, ~signals.any(0)] = _SPARE
    keeps_streams = torch.linalg.matrix_rank(signals) == torch.linalg.matrix_rank(by_order)
    return signals if keeps_streams else by_order
