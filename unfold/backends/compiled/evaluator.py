"""The only way from the kernel to a model's programs. Twin of `network.evaluator`.

A model's programs come from one of two builders. `whole` and `segmented` know how to run each kind,
and this module hides which it is.
"""

from typing import NamedTuple

from unfold.backends.compiled import segmented, whole
from unfold.backends.compiled.pool import weigh_by_quantile
from unfold.backends.compiled.scene import Scene, Tuning, neutral_tuning, with_own_state
from unfold.backends.compiled.variables import Variable
from unfold.backends.compiler.instructions import Header, Output, Programs
from unfold.backends.machine.interpreter import Code, code_of, field
from unfold.kernels.caching import kernel
from unfold.kernels.lanes.making import assign, band
from unfold.kernels.lanes.matrix import Matrix
from unfold.kernels.lanes.numbers import Real

_QUALITY, _SCORES = Output.QUALITY.value, Output.SCORES.value


class Evaluator(NamedTuple):
    """A model on the channels in the lanes, in one precision."""

    programs: Programs  # each by its address
    scene: Scene


@kernel
def evaluator_for(given: Programs, scene: Scene) -> Evaluator:
    """Addresses are cheaper than arrays to hand from kernel to kernel."""
    usual = code_of(given.value), code_of(given.direction), code_of(given.finish)
    optional = code_of(given.begin), code_of(given.settle), code_of(given.violation)
    flags = given.is_iterative, given.corrects, given.is_segmented, given.is_hand_written
    return Evaluator(Programs(*(usual + optional + flags)), scene)


@kernel
def kept_slots(programs: Programs) -> int:
    """How many the direction keeps for each scenario. A program that runs whole keeps none."""
    return field(code_of(programs.direction), Header.SLOTS) if programs.is_segmented else 0


@kernel
def load_data(evaluator: Evaluator) -> None:
    """Once, before the first `gradient`."""
    if evaluator.programs.is_segmented:
        segmented.load_data(evaluator.programs.direction, evaluator.scene)


@kernel
def _scores(evaluator: Evaluator, code: Code, settles: bool, layout: Matrix, count: int) -> Matrix:
    programs, scene = evaluator
    if programs.is_segmented:
        return segmented.scores(code, scene, layout)
    return whole.scores(code, programs.settle, settles, scene, layout, count)


@kernel
def restart(evaluator: Evaluator, layout: Matrix) -> None:
    """Begin iterative resources anew, since those of another layout are no use."""
    if evaluator.programs.is_iterative:
        _scores(evaluator, evaluator.programs.begin, False, layout, _SCORES)


@kernel
def value(evaluator: Evaluator, layout: Matrix) -> Matrix:
    """The scores [scenarios, SCORES] after one update of the resources."""
    return _scores(evaluator, evaluator.programs.value, False, layout, _SCORES)


@kernel
def final_value(evaluator: Evaluator, layout: Matrix, resources: int) -> Matrix:
    """The same with settled resources, of which this many numbers follow the scores."""
    programs = evaluator.programs
    return _scores(evaluator, programs.finish, programs.is_iterative, layout, _SCORES + resources)


@kernel
def _weigh_whole(evaluator: Evaluator, layout: Matrix) -> None:
    """A whole program's direction may be a stand-in, so a quantile needs the value beforehand."""
    scene, code = evaluator.scene, evaluator.programs.value
    if scene.pool.is_quantile:
        values = whole.scores(code, code, False, with_own_state(scene), layout, _SCORES)
        weigh_by_quantile(scene.pool, values, _QUALITY, scene.weights)


@kernel
def gradient(evaluator: Evaluator, layout: Matrix, tuning: Tuning) -> tuple[Matrix, Real, Real]:
    """The gradient that steps follow, its value, and the share of scenarios that had none.

    Resources and multipliers move on.
    """
    code, scene = evaluator.programs.direction, evaluator.scene
    if evaluator.programs.is_segmented:
        return segmented.gradient(code, scene, layout, tuning)
    _weigh_whole(evaluator, layout)
    return whole.gradient(code, scene, layout, tuning)


@kernel
def worst_constraint(evaluator: Evaluator, layout: Matrix, tuning: Tuning) -> tuple[Matrix, Real]:
    """The gradient of the largest constraint, and its value, if the model `corrects` its steps."""
    return whole.worst_constraint(evaluator.programs.violation, evaluator.scene, layout, tuning)


@kernel
def value_with(evaluator: Evaluator, scenario: int, H: Matrix, layout: Matrix) -> Matrix:
    """One scenario's scores [SCORES, 1], where the row placer has formed H itself."""
    programs, scene = evaluator
    return whole.evaluate(programs.value, scene, scenario, H, layout, neutral_tuning(layout))


@kernel
def begin_probes(evaluator: Evaluator, layout: Matrix, tuning: Tuning) -> None:
    """Before the first `probe`. From here on, each change of `layout` must be told to `moved`."""
    if evaluator.programs.is_segmented:
        segmented.run_all(evaluator.programs.direction, evaluator.scene, layout, tuning)
    else:
        _weigh_whole(evaluator, layout)


@kernel
def moved(evaluator: Evaluator, layout: Matrix, variable: Variable, m: int) -> None:
    """Element `m` of this variable stands elsewhere now."""
    if evaluator.programs.is_segmented:
        point = band(layout, variable.first + m * variable.width, variable.width)
        segmented.move(evaluator.programs.direction, evaluator.scene, variable, m, point)


@kernel
def probe(
    evaluator: Evaluator, layout: Matrix, variable: Variable, m: int, tuning: Tuning, slopes: Matrix
) -> Real:
    """The value after that element has moved. It leaves no trace in resources or multipliers.

    `slopes` gets the gradient, at least in that element and in the variables that do not jump.
    """
    code, scene = evaluator.programs.direction, evaluator.scene
    moved(evaluator, layout, variable, m)
    if evaluator.programs.is_segmented:
        return segmented.probe(code, scene, variable, m, slopes)
    found, value, _ = whole.gradient(code, with_own_state(scene), layout, tuning)
    assign(slopes, found)
    return value
