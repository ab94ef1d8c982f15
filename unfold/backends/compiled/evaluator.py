"""The only way from the kernel to a model's programs. Twin of `network.evaluator`.

A model's programs come from one of two builders. `whole` and `segmented` know how to run each kind,
and this module hides which it is.
"""

from typing import NamedTuple

from unfold.backends.compiled import segmented, whole
from unfold.backends.compiled.pool import weigh_by_quantile
from unfold.backends.compiled.scene import Scene, Tuning, neutral_tuning, with_own_state
from unfold.backends.compiled.variables import Variable
from unfold.backends.compiler.instructions import Output
from unfold.backends.machine.interpreter import Code, code_of
from unfold.backends.machine.twins import Programs
from unfold.kernels.caching import unit
from unfold.kernels.lanes.exchange import Array
from unfold.kernels.lanes.matrix import Matrix, assign, band, empty, kernel
from unfold.kernels.lanes.numbers import Real

_QUALITY, _SCORES = Output.QUALITY.value, Output.SCORES.value


class Evaluator(NamedTuple):
    """The `Programs` and a scene, in one precision."""

    value: Code
    direction: Code
    finish: Code
    begin: Code
    settle: Code
    violation: Code
    is_iterative: bool
    is_segmented: bool
    variables: Array  # of the `Table`
    scene: Scene
    slots: Matrix  # that a segmented direction keeps


@kernel
def evaluator_for(programs: Programs, variables: Array, scene: Scene, slots: Matrix) -> Evaluator:
    """With `slots` from `kept_slots`, if it is to give gradients."""
    return Evaluator(
        code_of(programs.value),
        code_of(programs.direction),
        code_of(programs.finish),
        code_of(programs.begin),
        code_of(programs.settle),
        code_of(programs.violation),
        programs.is_iterative,
        programs.is_segmented,
        variables,
        scene,
        slots,
    )


@kernel
def kept_slots(programs: Programs, scene: Scene) -> Matrix:
    """What the direction's program keeps from run to run. A whole one keeps nothing."""
    if programs.is_segmented:
        return segmented.opened(code_of(programs.direction), scene)
    return empty(scene.extras, 0, 1)


@kernel
def _scores(evaluator: Evaluator, code: Code, settles: bool, layout: Matrix, count: int) -> Matrix:
    if evaluator.is_segmented:
        return segmented.scores(code, evaluator.scene, evaluator.variables, layout)
    return whole.scores(code, evaluator.settle, settles, evaluator.scene, layout, count)


@kernel
def restart(evaluator: Evaluator, layout: Matrix) -> None:
    """Begin iterative resources anew, since those of another layout are no use."""
    if evaluator.is_iterative:
        _scores(evaluator, evaluator.begin, False, layout, _SCORES)


@kernel
def value(evaluator: Evaluator, layout: Matrix) -> Matrix:
    """The scores [scenarios, SCORES] after one update of the resources."""
    return _scores(evaluator, evaluator.value, False, layout, _SCORES)


@kernel
def final_value(evaluator: Evaluator, layout: Matrix, resources: int) -> Matrix:
    """The same with settled resources, of which this many numbers follow the scores."""
    return _scores(evaluator, evaluator.finish, evaluator.is_iterative, layout, _SCORES + resources)


@kernel
def _weigh_whole(evaluator: Evaluator, layout: Matrix) -> None:
    """A whole program's direction may be a stand-in, so a quantile needs the value beforehand."""
    scene, code = evaluator.scene, evaluator.value
    if scene.pool.is_quantile:
        values = whole.scores(code, code, False, with_own_state(scene), layout, _SCORES)
        weigh_by_quantile(scene.pool, values, _QUALITY, scene.weights)


@kernel
def gradient(evaluator: Evaluator, layout: Matrix, tuning: Tuning) -> tuple[Matrix, Real, Real]:
    """The gradient that steps follow, its value, and the share of scenarios that had none.

    Resources and multipliers move on.
    """
    code, scene = evaluator.direction, evaluator.scene
    if evaluator.is_segmented:
        return segmented.gradient(code, evaluator.slots, scene, evaluator.variables, layout, tuning)
    _weigh_whole(evaluator, layout)
    return whole.gradient(code, scene, layout, tuning)


@kernel
def worst_constraint(evaluator: Evaluator, layout: Matrix, tuning: Tuning) -> tuple[Matrix, Real]:
    """The gradient of the largest constraint, and its value, if the model `corrects` its steps."""
    return whole.worst_constraint(evaluator.violation, evaluator.scene, layout, tuning)


@kernel
def value_with(evaluator: Evaluator, scenario: int, H: Matrix, layout: Matrix) -> Matrix:
    """One scenario's scores [SCORES, 1], where the row placer has formed H itself."""
    return whole.evaluate(
        evaluator.value, evaluator.scene, scenario, H, layout, neutral_tuning(layout)
    )


@kernel
def begin_probes(evaluator: Evaluator, layout: Matrix, tuning: Tuning) -> None:
    """Before the first `probe`. From here on, each change of `layout` must be told to `moved`."""
    if evaluator.is_segmented:
        segmented.run_all(
            evaluator.direction,
            evaluator.slots,
            evaluator.scene,
            evaluator.variables,
            layout,
            tuning,
        )
    else:
        _weigh_whole(evaluator, layout)


@kernel
def moved(evaluator: Evaluator, layout: Matrix, variable: Variable, m: int) -> None:
    """Element `m` of this variable stands elsewhere now."""
    if evaluator.is_segmented:
        point = band(layout, variable.first + m * variable.width, variable.width)
        segmented.move(evaluator.direction, evaluator.slots, evaluator.scene, variable, m, point)


@unit
def probe(
    evaluator: Evaluator, layout: Matrix, variable: Variable, m: int, tuning: Tuning, slopes: Matrix
) -> Real:
    """The value after that element has moved. It leaves no trace in resources or multipliers.

    `slopes` gets the gradient, at least in that element and in the variables that do not jump.
    """
    code, scene = evaluator.direction, evaluator.scene
    moved(evaluator, layout, variable, m)
    if evaluator.is_segmented:
        return segmented.probe(
            code, evaluator.slots, scene, evaluator.variables, variable, m, slopes
        )
    found, value, _ = whole.gradient(code, with_own_state(scene), layout, tuning)
    assign(slopes, found)
    return value
