"""Constants that are added to an objective. Beside 1e8, float32 would see no rate change at all."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from unfold.reformulation.calls import Call, Rule, Site, Survey, varies

_SUMS = ("add", "radd", "sub", "rsub")
# Linear in their first argument, so that a constant in it stays a constant.
_LINEAR = (
    "neg",
    "sum",
    "mean",
    "double",
    "squeeze",
    "view",
    "reshape",
    "getitem",
    "truediv",
    "div",
)


def without_offsets(objective: Survey) -> dict[Site, Rule]:
    """Rules that leave them out. They are found by walking back from the objective's result."""
    calls = [x for x in objective.calls if varies(x.result) and x.result is not x.argument(0)]
    made_by = {id(call.result): call for call in calls}
    uses = Counter(id(each) for call in calls for each in call.inputs())
    rules, waiting = dict[Site, Rule](), [objective.result]
    while waiting:
        value = waiting.pop()
        call = made_by.get(id(value))
        # A sum that is used twice, or changed in place, may need its constant.
        if call is None or uses[id(value)] > 1 or value._version:
            continue
        name, terms = call.site.name, [each for each in call.args if varies(each)]
        if name in _SUMS and not call.kwargs:
            waiting += terms
            # A count, or a table's entry for a decision, has no gradient but is no constant.
            is_constant = [id(each) not in objective.from_variables for each in call.args]
            if len(terms) == 1 and any(is_constant) and terms[0].shape == value.shape:
                place = 0 if call.args[0] is terms[0] else 1
                is_subtracted = (name, place) in (("sub", 1), ("rsub", 0))
                rules[call.site] = _Only(place, -1 if is_subtracted else 1)
        elif _is_scaling(call, objective):
            waiting += terms
    return rules


def _is_scaling(call: Call, objective: Survey) -> bool:
    """Whether it is linear in the one argument that depends on a variable."""
    name, places = call.site.name, [id(x) in objective.from_variables for x in call.args]
    return sum(places) == 1 and (name in ("mul", "rmul") or (name in _LINEAR and places[0]))


@dataclass(frozen=True)
class _Only:
    """The rule that keeps one term of a sum."""

    place: int
    sign: int

    def __call__(self, call: Call) -> Any:
        return self.sign * call.args[self.place]
