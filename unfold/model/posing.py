"""From a user's system and arguments to a model: the variables, start and held values, checked."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from unfold.errors import InputError, require_choice, warn
from unfold.limits import MAX_ARRAYS, MAX_NUMBERS, MAX_SYSTEM_ANTENNAS
from unfold.model.model import Hold, Posing, held_values
from unfold.model.posed import HELD, Declared, Posed
from unfold.model.records import Recipe, Records
from unfold.sets.declaration import START_TOLERANCE, Declaration


def table_of(system: Any) -> dict[str, Declared]:
    """The system's variables, checked."""
    variables, table = system.variables(), {}
    if not isinstance(variables, Mapping) or not variables:
        raise InputError(
            "variables() must return a dictionary such as {'bs': Antennas(4, Panel(2, 2))}."
        )

    def named(name: Any, work: Callable[[Declaration], Any]) -> Any:
        try:
            if not isinstance(name, str) or not isinstance(variables[name], Declaration):
                raise InputError("Give it a name as text, and a set such as Antennas or Ball.")
            return work(variables[name])
        except InputError as error:
            raise InputError(f"Variable {name!r}: {error}") from None

    rows = {name: named(name, lambda x: (x.form(), x.domain())) for name in variables}
    sizes = {
        "variables": (len(rows), MAX_ARRAYS),
        "antennas and points": (
            sum(x.elements for x, y in rows.values() if y.jumps),
            MAX_SYSTEM_ANTENNAS,
        ),
        "real numbers": (sum(x.elements * x.width for x, _ in rows.values()), MAX_NUMBERS),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise InputError(f"The system has {size} {what}, and the limit is {most}. Use fewer.")
    for name, (form, domain) in rows.items():
        start = named(name, lambda x: x.first())
        reach = getattr(variables[name], "reach", None)
        has_start = variables[name].start is not None
        table[name] = Declared(form, domain, start, reach, has_start)
    return table


def pose(system: Any, written: set[str], data: Any, start: Any, hold: Hold | None) -> Posing:
    """Held variables join the data. A start need not name every variable.

    `written` names those of the methods `constraints` and `metric` that the user has written.
    """
    table, records = table_of(system), Records.of(data)
    held, given = held_values(hold, list(table)), getattr(start, "variables", start)
    if not isinstance(given, Mapping | None):
        raise InputError(
            "start must be a Solution, or a dictionary from variables' names to values."
        )
    given = {
        require_choice("variable in start", name, table): x for name, x in (given or {}).items()
    }
    is_warm = bool(given.keys() - held.keys())
    given |= {name: x for name, x in held.items() if x is not None}

    def value(name: str) -> Tensor:
        if name not in given:
            return table[name].start.to(records.device).expand(len(records), -1, -1)
        what = f"The {'held value' if name in held else 'start'} of {name!r}"
        form, domain = table[name].form, table[name].domain
        read = form.inside if domain.jumps else form.inside_by_subcarrier
        values = read(what, given[name], len(records)).to(records.device)
        if not domain.is_feasible(values.detach().flatten(0, -3), START_TOLERANCE).all():
            warn(
                f"{what} lies outside its set, so "
                f"{'no result is feasible' if name in held else 'it is moved inside'}."
            )
        return values

    records = replace(records, derived={})
    for name in held:
        records = records.with_values(HELD + name, value(name))
    moving = [name for name in table if name not in held]
    model = Posed(system, written, table, Recipe(records), moving)
    return Posing(
        model, records, {name: value(name) for name in model.moving} if is_warm else None, is_warm
    )
