"""Finds out what each slot adds to a function, so that all slots can try a change at once.

A mean over slots has a *term* for each: the last number in the code that depends on that slot
alone. If every slot moves, then to first order in these terms slot t adds

    cost_t = sum over its terms of (the function's gradient in the term) x (the term).

For a sum or a mean that is exact, however far the slots move. The terms are found by running the
code with some slots changed, and looking which entries of each tensor change with them. Where there
are none, all costs are 0, and only whole tracks can be compared.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.channels.chunk import Arguments
from unfold.model.samples import irregular_like
from unfold.sets.slots import Slotted

Place = tuple[
    Any, int, int
]  # a PyTorch function, how many calls of it came before, and which input
_RESULT = -1  # in a Place, for the call's result
_SAME = 1e-10  # relative: rows of a batch may round differently
_NO_SLOT = -1


class Term(NamedTuple):
    """A tensor that is handed to a call which mixes the slots."""

    batch_axis: int
    slots: Tensor  # for each real number of one channel, its slot or _NO_SLOT


class _Watching(TorchFunctionMode):
    """Keeps copies of the inputs at these `places`, or of all inputs and results.

    A call gets the copy in place of its input, so the copy's gradient is that through this call.
    """

    def __init__(self, places: Any = None) -> None:
        super().__init__()
        self.places, self.passed = places, Counter[Any]()
        self.seen: dict[Place, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        call, inputs = (name, self.passed[name]), iter(range(2**31))
        self.passed[name] += 1
        writes = name.endswith("_") and (
            not name.endswith("__") or name.startswith(("__i", "__set"))
        )

        def kept(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(kept, value))
            if not _is_numeric(value):
                return value
            place = (*call, next(inputs))
            if writes and place[2] == 0:
                return value
            if self.places is None:
                self.seen[place] = value.clone()
            elif place in self.places:
                value = self.seen[place] = value.clone()
            return value

        result = func(*kept(args), **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        if self.places is None and _is_numeric(first):
            self.seen[(*call, _RESULT)] = first.clone()
        return result


def _is_numeric(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())


def _by_channel(values: Tensor, batch_axis: int, count: int) -> Tensor:
    """[count, real numbers]."""
    values = values.movedim(batch_axis, 0).reshape(count, -1)
    return torch.cat([values.real, values.imag], 1) if values.is_complex() else values


class SlotTerms:
    """Those of `function` in the variable `name`, which are found on the channel `like`."""

    def __init__(
        self, function: Callable[[Arguments], Tensor], like: Arguments, name: str, domain: Slotted
    ) -> None:
        self.function, self.name, self.slot_count = function, name, domain.slots
        self.terms = _terms_in(function, like, name, domain)
        self.slots = torch.cat(
            [torch.zeros(0).long().to(like.ones().device), *(x.slots for x in self.terms.values())]
        )

    def _watched(self, args: Arguments) -> tuple[Tensor, list[Tensor]]:
        """Code that branches may give other tensors than it did. Then the terms are 0."""
        with _Watching(self.terms) as watch:
            result = self.function(args)
        found = []
        for place, term in self.terms.items():
            values = watch.seen.get(place, result[:0])
            is_same = values.numel() * (1 + values.is_complex()) == len(result) * len(term.slots)
            found.append(
                values
                if is_same
                else result.new_zeros(*[1] * term.batch_axis, len(result), len(term.slots))
            )
        return result, found

    def _table(self, first: Tensor, tensors: list[Tensor]) -> Tensor:
        pairs = zip(tensors, self.terms.values(), strict=True)
        parts = [_by_channel(x, term.batch_axis, len(first)).double() for x, term in pairs]
        return torch.cat([first[:, None], *parts], 1)

    def values(self, args: Arguments) -> Tensor:
        """[B, 1 + terms]: the function, and then its terms."""
        return self._table(*self._watched(args))

    def weights(self, args: Arguments) -> Tensor:
        """The function's gradient in its terms, [B, terms]."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = args.positions[self.name].detach().clone().requires_grad_()
            result, found = self._watched(
                args.replaced(positions=args.positions | {self.name: leaf})
            )
            varying = [x for x in found if x.requires_grad and result.requires_grad]
            slopes = (
                torch.autograd.grad(result.sum(), varying, materialize_grads=True)
                if varying
                else ()
            )
        by_tensor = dict(zip(map(id, varying), slopes, strict=True))
        each = [by_tensor.get(id(x), torch.zeros_like(x)).resolve_conj() for x in found]
        return self._table(result, each)[:, 1:].detach().nan_to_num(0, 0, 0)

    def costs(self, terms: Tensor, weights: Tensor) -> Tensor:
        """[B, tries, slots], from `terms` [B, tries, terms] and their `weights`."""
        products = (terms * weights[:, None]).where(weights[:, None] != 0, 0)
        totals = terms.new_zeros(*terms.shape[:2], 1 + self.slot_count)
        return totals.index_add(2, self.slots - _NO_SLOT, products)[:, :, 1:]


@torch.no_grad()
def _terms_in(
    function: Callable[[Arguments], Tensor], like: Arguments, name: str, domain: Slotted
) -> dict[Place, Term]:
    """For each binary digit of a slot's number, one run moves the slots with a 1, and one the rest.

    An entry that belongs to one slot changes in just one of the two, and so spells that number.
    """
    start = like.positions[name]
    digits = torch.arange(max(1, (domain.slots - 1).bit_length()), device=start.device)
    slots = torch.arange(start.shape[1], device=start.device) * domain.slots // start.shape[1]
    has_one = (slots >> digits[:, None] & 1) > 0
    is_moved = torch.cat([has_one[:1] & False, has_one, ~has_one])
    low, high = domain.box(start)
    elsewhere = torch.lerp(start, torch.lerp(low, high, (1 + irregular_like(start)) / 2), 0.5)
    runs = like.select(torch.zeros(len(is_moved), dtype=torch.long, device=start.device))
    runs.positions[name] = elsewhere.where(is_moved[:, :, None], start)
    with _Watching() as alone:
        function(like)
    with _Watching() as together:
        function(runs)
    separate, mixed = dict[Place, Term](), set[Place]()
    for place, values in together.seen.items():
        sizes = zip(values.shape, alone.seen.get(place, values).shape, strict=False)
        axes = [axis for axis, (many, one) in enumerate(sizes) if many == one * len(is_moved) > 0]
        if not axes:
            continue
        rows = _by_channel(values, axes[0], len(is_moved))
        with_ones, with_zeros = (~torch.isclose(rows[1:], rows[:1], _SAME, 0, True)).chunk(2)
        is_mixed = (with_ones & with_zeros).any(0)
        is_own = (with_ones | with_zeros).any(0) & ~is_mixed
        if is_mixed.sum() > is_own.sum():
            mixed.add(place)
        elif is_own.any():
            numbers = (with_ones.long() << digits[:, None]).sum(0)
            separate[place] = Term(
                axes[0], numbers.where(is_own & (numbers < domain.slots), _NO_SLOT)
            )
    return {place: term for place, term in separate.items() if (*place[:2], _RESULT) in mixed}
