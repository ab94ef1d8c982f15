"""Runs the programs of `SegmentedBuilder`, once for each scenario.

Each scenario keeps slots of its own for the direction's program, which hold their values from run
to run. So what depends on the data alone runs once, and a moved element needs only its own segments
and the joint ones. A program is for one scenario: it sees the shared variables, and that scenario's
copy of each other one.
"""

from unfold.backends.compiled.pool import weigh_by_quantile
from unfold.backends.compiled.scene import (
    Scene,
    Tuning,
    fill,
    fill_data,
    fill_state,
    neutral_tuning,
)
from unfold.backends.compiled.variables import Variable
from unfold.backends.compiler.instructions import (
    Header,
    Output,
    Segment,
    joint_segment,
    own_gradient_segment,
)
from unfold.backends.machine.interpreter import Code, field, output, run, run_segments
from unfold.kernels.caching import kernel, lazy_unit, unit
from unfold.kernels.lanes.making import assign, band, empty, filled
from unfold.kernels.lanes.matrix import Matrix, entries_of, mark, release, zero_of
from unfold.kernels.lanes.numbers import Real, where

_OBJECTIVE, _QUALITY, _SCORES = Output.OBJECTIVE.value, Output.QUALITY.value, Output.SCORES.value


@kernel
def _slots_of(code: Code, scene: Scene, index: int) -> Matrix:
    return band(scene.slots, index * field(code, Header.SLOTS), field(code, Header.SLOTS))


@kernel
def _first_slope(code: Code) -> int:
    """Where the program lists the slots of its gradient. Those of the new state follow."""
    return field(code, Header.OUTPUTS_AT) + _SCORES


@kernel
def _fill_variables(code: Code, slots: Matrix, scene: Scene, layout: Matrix, index: int) -> None:
    for number in range(len(scene.variables)):
        variable = scene.variables[number]
        own = band(layout, variable.first + index * variable.stride, variable.inputs)
        fill(slots, field(code, Header.VARIABLES_SLOT) + variable.first_input, own)


@lazy_unit
def load_data(code: Code, scene: Scene) -> None:
    """Work out, in the slots of all scenarios, everything that depends on the data alone."""
    for index in range(scene.pool.scenarios):
        own = _slots_of(code, scene, index)
        fill_data(code, own, scene, index)
        run_segments(code, own, Segment.ONCE.value, Segment.FREE.value)


@unit
def scores(code: Code, scene: Scene, layout: Matrix) -> Matrix:
    """[scenarios, SCORES], by a program that runs whole."""
    result = empty(layout, scene.pool.scenarios, _SCORES)
    slots, position = empty(layout, field(code, Header.SLOTS), 1), mark(layout)
    for index in range(result.rows):
        _fill_variables(code, slots, scene, layout, index)
        fill_data(code, slots, scene, index)
        fill_state(code, slots, scene, index, neutral_tuning(layout))
        assign(band(result, index, 1), run(code, slots).T)
        release(layout, position)
    return result


@kernel
def _weighted(code: Code, scene: Scene, number: int) -> Real:
    """One output, summed over the scenarios with their weights."""
    total = output(code, scene.slots, number) * scene.weights[0, 0]
    for index in range(1, scene.pool.scenarios):
        total += output(code, _slots_of(code, scene, index), number) * scene.weights[index, 0]
    return total


@kernel
def _weigh(code: Code, scene: Scene) -> None:
    """Bring the weights up to date with the programs' last run."""
    if scene.pool.is_quantile:
        qualities = empty(scene.slots, scene.pool.scenarios, 1)
        for index in range(qualities.rows):
            qualities[index, 0] = output(code, _slots_of(code, scene, index), _QUALITY)
        weigh_by_quantile(scene.pool, qualities, 0, scene.weights)


@kernel
def run_all(code: Code, scene: Scene, layout: Matrix, tuning: Tuning) -> None:
    """Every segment that depends on the variables or the state."""
    elements = field(code, Header.ELEMENTS)
    for index in range(scene.pool.scenarios):
        own = _slots_of(code, scene, index)
        _fill_variables(code, own, scene, layout, index)
        fill_state(code, own, scene, index, tuning)
        run_segments(code, own, Segment.FREE.value, own_gradient_segment(elements, elements))


@unit
def gradient(code: Code, scene: Scene, layout: Matrix, tuning: Tuning) -> tuple[Matrix, Real, Real]:
    """See `evaluator.gradient`."""
    run_all(code, scene, layout, tuning)
    _weigh(code, scene)
    zero, inputs, first_slope = zero_of(layout), field(code, Header.GRADIENTS), _first_slope(code)
    total, undefined = filled(layout, zero, layout.rows, 1), zero
    for index in range(scene.pool.scenarios):
        memory, check = entries_of(_slots_of(code, scene, index)), zero
        for k in range(inputs):
            check += memory[code[first_slope + k]]
        counts, weight = 0.0 * check == 0.0, scene.weights[index, 0]
        undefined += where(counts, zero, 1 / scene.pool.scenarios)
        for number in range(len(scene.variables)):
            variable = scene.variables[number]
            at = variable.first + index * variable.stride
            source = first_slope + variable.first_input
            for k in range(variable.inputs):
                entries_of(total)[at + k] += where(counts, memory[code[source + k]] * weight, 0.0)
        for k in range(scene.state.cols):
            scene.state[index, k] = memory[code[first_slope + inputs + k]]
    return total, _weighted(code, scene, _OBJECTIVE), undefined


@kernel
def move(code: Code, scene: Scene, variable: Variable, m: int, point: Matrix) -> None:
    """Put element `m` of a shared variable at `point`, and run the segment that is its alone."""
    at = field(code, Header.VARIABLES_SLOT) + variable.first_input + m * variable.width
    segment = Segment.FIRST_ELEMENT.value + variable.first_element + m
    for index in range(scene.pool.scenarios):
        own = _slots_of(code, scene, index)
        fill(own, at, point)
        run_segments(code, own, segment, segment + 1)


@kernel
def probe(code: Code, scene: Scene, variable: Variable, m: int, slopes: Matrix) -> Real:
    """After a `move`; see `evaluator.probe`."""
    elements = field(code, Header.ELEMENTS)
    own_gradient = own_gradient_segment(elements, variable.first_element + m)
    for index in range(scene.pool.scenarios):
        own = _slots_of(code, scene, index)
        run_segments(code, own, joint_segment(elements), own_gradient_segment(elements, 0))
        run_segments(code, own, own_gradient, own_gradient + 1)
    _weigh(code, scene)
    for k in range(m * variable.width, (m + 1) * variable.width):
        slope = _weighted(code, scene, _SCORES + variable.first_input + k)
        entries_of(slopes)[variable.first + k] = slope
    for number in range(len(scene.variables)):
        free = scene.variables[number]
        source, is_shared = _first_slope(code) + free.first_input, free.stride == 0
        for index in range(0 if free.jumps else scene.pool.scenarios):
            memory, weight = entries_of(_slots_of(code, scene, index)), scene.weights[index, 0]
            own = entries_of(band(slopes, free.first + index * free.stride, free.inputs))
            for k in range(free.inputs):
                slope = memory[code[source + k]] * weight
                own[k] = slope + own[k] if is_shared and index > 0 else slope
    return _weighted(code, scene, _OBJECTIVE)
