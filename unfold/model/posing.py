"""From a user's system and arguments to a model.

Each declared set becomes a row of the table of variables. A start and held values are checked
against their sets, and the held ones join the data.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, get_args

import torch
from torch import Tensor

from unfold.errors import InputError, require_choice, warn
from unfold.limits import MAX_ARRAYS, MAX_NUMBERS, MAX_SYSTEM_ANTENNAS
from unfold.model.findings import OF_ALL_TASKS, Findings, snapshot
from unfold.model.members import is_shipped
from unfold.model.model import HELD, Model
from unfold.model.parts import Assurances, Variable
from unfold.model.pool import Pool
from unfold.model.records import Recipe, Records
from unfold.model.spreads import Spreads
from unfold.model.system_data import SystemCode, SystemReader
from unfold.model.task import Hold, Posing, held_values
from unfold.sets.declaration import START_TOLERANCE, Declaration, Per

_MOST_SCENARIOS = 48  # each has a copy of the variables that are not shared
_LEAST_WEIGHT = 0.1  # keeps those copies optimised while their scenario lies above a quantile
_STARTS = Findings()  # by their declarations


def table_of(system: Any) -> dict[str, Variable]:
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
    jumping = sum(form.elements for form, domain in rows.values() if domain.jumps)
    sizes = {
        "variables": (len(rows), MAX_ARRAYS),
        "antennas and points": (jumping, MAX_SYSTEM_ANTENNAS),
        "real numbers": (sum(x.elements * x.width for x, _ in rows.values()), MAX_NUMBERS),
    }
    for what, (size, most) in sizes.items():
        if size > most:
            raise InputError(f"The system has {size} {what}, and the limit is {most}. Use fewer.")
    for name, (form, domain) in rows.items():
        given, start = variables[name], named(name, _start_of)
        reach = getattr(given, "reach", None)
        named(name, lambda x: require_choice("per", x.per, get_args(Per)))
        table[name] = Variable(form, domain, start, given.per, reach, given.start is not None)
    return table


def _start_of(declared: Declaration) -> Tensor:
    with torch.inference_mode(False):  # a later solve may take gradients
        return _STARTS.recall(snapshot(declared), lambda: declared.checked_start().clone())


def pose(system: Any, written: set[str], data: Any, start: Any, hold: Hold | None) -> Posing:
    """Held variables join the data. A start need not name every variable.

    `written` names which of `constraints`, `equalities`, `metric` and `quality` the user wrote.
    """
    table, records, is_ours = table_of(system), Records.of(data), is_shipped(system)
    held, given = held_values(hold, list(table)), getattr(start, "variables", start)
    if not isinstance(given, Mapping | None):
        raise InputError(
            "start must be a Solution, or a dictionary from variables' names to values."
        )
    given = {require_choice("variable in start", k, table): x for k, x in (given or {}).items()}
    is_warm = bool(given.keys() - held.keys())
    given |= {name: x for name, x in held.items() if x is not None}

    def value(name: str) -> Tensor:
        if name not in given:
            return table[name].start.to(records.device).expand(len(records), -1, -1)
        what = f"The {'held value' if name in held else 'start'} of {name!r}"
        form, domain = table[name].form, table[name].domain
        read = form.inside_by_subcarrier if table[name].has_band_axis else form.inside
        values = read(what, given[name], len(records)).to(records.device)
        if values.ndim == 4 and table[name].per != "subcarrier":
            values = _for_all_subcarriers(what, table[name], values, name in held)
        if not domain.is_feasible(values.detach().flatten(0, -3), START_TOLERANCE).all():
            warn(
                f"{what} lies outside its set, so "
                f"{'no result is feasible' if name in held else 'it is moved inside'}."
            )
        elif domain.is_decision:  # one that was rounded to float32 becomes the very option
            return domain.confine(values.flatten(0, -3)).view(values.shape)
        return values

    records = replace(records, derived={})
    for name in held:
        records = records.with_values(HELD + name, value(name))
    model = Model(
        task=system,
        reader=SystemReader(table),
        variables=table,
        definition=SystemCode(system, written, table, Recipe(records)).definition(),
        units=Spreads(),
        constraint_method="multipliers",
        pool=Pool(least_weight=_LEAST_WEIGHT),
        most_scenarios=_MOST_SCENARIOS,
        is_finished_by_default=True,
        assurances=Assurances(is_sound=is_ours),
    ).holding(held)
    if is_ours:  # which read nothing but their fields
        model = model.with_findings(OF_ALL_TASKS.within(snapshot(system)), records)
    starts = {name: value(name) for name in model.moving} if is_warm else None
    return Posing(model, records, starts, is_warm)


def _for_all_subcarriers(what: str, variable: Variable, values: Tensor, is_held: bool) -> Tensor:
    """[B, elements, width] from `values` [B, S, elements, width], which should repeat along S."""
    first = values[:, :1]
    if not torch.allclose(values, first, rtol=START_TOLERANCE, atol=0):
        cause = f'{what} differs between subcarriers, which per="{variable.per}" does not allow'
        if is_held:
            raise InputError(f"{cause}. Give one value for all of them.")
        warn(f"{cause}. That of the first subcarrier is used.")
    return first[:, 0]
