"""From a `Problem` to a model: its sides become variables, and its methods the model's parts."""

from typing import Any

import torch

from unfold.channels.propagation import opposite
from unfold.model.findings import OF_ALL_TASKS, UNKNOWN, Findings, snapshot
from unfold.model.members import is_shipped, overrides
from unfold.model.model import Model
from unfold.model.parts import (
    Assurances,
    Definition,
    Inequalities,
    ResourceRule,
    RowPlacer,
    Side,
    Variable,
)
from unfold.model.scaling import LinkUnits
from unfold.sets.declaration import Form

_MODELS = Findings(most=16)


def link_model(problem: Any, base: type) -> Model:
    """With nothing held. `base` is `Problem`, whose defaults do not count as written."""
    if not is_shipped(problem):
        return _model(problem, base, UNKNOWN)
    # Ours read nothing but their fields. A kept model keeps its problem, so no other gets that id.
    fields = snapshot(problem)

    def to_keep() -> Model:
        with torch.inference_mode(False):  # a later solve may take gradients
            return _model(problem, base, OF_ALL_TASKS.within(fields))

    return _MODELS.recall((id(problem), fields), to_keep)


def _model(problem: Any, base: type, findings: Findings) -> Model:
    shortcuts, starts, reaches = problem.shortcuts, problem.start_layouts(), problem.reaches()
    variables, sides = {}, {}
    for side in problem.moving:
        form, region = Form((problem.count(side), 2), False, 2), problem.region_of(side)
        start, reach = starts[side], reaches.get(side)
        variables[side] = Variable(form, region, start, per="layout", reach=reach)
        sides[side] = Side(problem.count(opposite(side)), problem.power_per_user)

    def written(method: str) -> Any:
        return getattr(problem, method) if overrides(problem, base, method) else None

    definition = Definition(
        objective=problem.objective,
        higher_is_better=problem.higher_is_better,
        constraints=(Inequalities(problem.name, problem.constraints),) * problem.constrained,
        metric=written("metric"),
        quality=problem.quality,
        partials=shortcuts.partials or written("partials"),
        best_metric=problem.best_metric,
        findings=findings,
    )
    rule = ResourceRule(
        problem.update_resources, problem.best_resources, problem.closed_form, shortcuts.improved
    )
    ours = Assurances(is_sound=True, is_small=True, compiles_exactly=True, kernel=shortcuts.kernel)
    return Model(
        task=problem,
        reader=problem,
        variables=variables,
        definition=definition,
        units=LinkUnits(is_shipped(problem), problem.depends_on_snr),
        constraint_method="correction",
        may_be_unattainable=problem.may_be_unattainable,
        assurances=ours if is_shipped(problem) else Assurances(),
        sides=sides,
        resources=rule,
        row_placer=RowPlacer(problem.placement_model, shortcuts.ridge()),
        shortcuts=shortcuts,
    )
