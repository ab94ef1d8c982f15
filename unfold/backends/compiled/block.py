"""The channels that are in the lanes, with what the network has made of them."""

from typing import NamedTuple

from unfold.backends.compiled.job import Job
from unfold.backends.compiled.scene import Scene, core_of, has_link, run_once, vectors_of
from unfold.backends.compiled.schedule import coefficients, features, path_statistics
from unfold.backends.compiler.instructions import Header
from unfold.backends.machine.interpreter import code_of, field
from unfold.kernels.caching import unit
from unfold.kernels.lanes.elementary import log
from unfold.kernels.lanes.exchange import Lanes, load
from unfold.kernels.lanes.matrix import Matrix, empty, filled, in_single, kernel, view, zero_of
from unfold.kernels.lanes.numbers import Real, complex_from, single

POLICY, REFLEXES = 2, 3  # among the network's weights, after the two schedules of layers


class Block(NamedTuple):
    """z is in float64, so that feasibility needs no repair. r and the rest are in float32."""

    first: int
    exact: Scene
    scene: Scene
    learned: Matrix  # a row for each variable, with the values of all schedules
    anisotropy: Matrix  # likewise
    levels: Matrix  # likewise, of the reflexes
    anchors: Matrix  # in float64
    near_anchors: Matrix
    r: Matrix
    z: Matrix


@kernel
def plan_of(job: Job, learned: Matrix, variable: int, schedule: int) -> Matrix:
    """One variable's coefficients [layers, C] in one schedule, as a view."""
    begin, weights = variable * learned.cols, job.network.weights
    for earlier in range(schedule):
        begin += weights[earlier].base.size
    rows, cols = weights[schedule].base.shape
    return view(learned, zero_of(learned), begin, rows, cols)


@kernel
def _scene(job: Job, scratch: Matrix, zero: Real, lanes: Lanes) -> Scene:
    like, count, (first, second) = complex_from(zero, zero), job.sizes.matrices, job.sides
    vectors = (
        load(scratch, like, first.wavevectors, lanes, 0, *first.vector_shape),
        load(scratch, like, second.wavevectors, lanes, 0, *second.vector_shape),
    )
    core = load(scratch, like, job.core, lanes, 0, count * job.sizes.paths[0], job.core_cols)
    extras = load(scratch, zero, job.extras, lanes, 0, count, job.extras.shape[1] // count)
    state = filled(scratch, zero, count, job.state_size)
    return Scene(job.sizes, core, vectors, extras, state, empty(extras, 0, 1))


@unit
def open_block(job: Job, scratch: Matrix, first: int) -> Block:
    """The lanes from `first` on."""
    lanes, zero, count = Lanes(first, job.share), zero_of(scratch), len(job.table.variables)
    exact, direction = _scene(job, scratch, zero, lanes), code_of(job.programs.direction)
    vectors = (in_single(exact.wavevectors[0]), in_single(exact.wavevectors[1]))
    extras = in_single(exact.extras)
    slots = empty(extras, 0 if has_link(exact) else field(direction, Header.SLOTS), 1)
    scene = Scene(job.sizes, in_single(exact.core), vectors, extras, in_single(exact.state), slots)
    if not has_link(scene):
        run_once(direction, scene)
    values = 0
    for weights in job.network.weights:
        values += weights.base.size
    learned = load(scratch, single(zero), job.perturbation, Lanes(first, 1), 0, count, values)
    anisotropy = filled(scratch, zero_of(scene.core), count, 1)
    for index in range(count):
        _learn(job, scene, index, learned, anisotropy)
    starts = Lanes(first, 1) if len(job.start) == len(job.layouts) else lanes
    z = load(scratch, zero, job.start, starts, 0, len(job.table.units), 1)
    anchors = load(scratch, zero, job.anchors, lanes, 0, z.rows, 1)
    levels = filled(scratch, single(zero), count, 1)
    return Block(
        first,
        exact,
        scene,
        learned,
        anisotropy,
        levels,
        anchors,
        in_single(anchors),
        in_single(z),
        z,
    )


@kernel
def _learn(job: Job, scene: Scene, index: int, learned: Matrix, anisotropy: Matrix) -> None:
    zero, units, at = zero_of(learned), job.table.units, job.table.variables[index].first
    measured = zero, zero, zero
    if has_link(scene):
        core, vectors = core_of(scene, index, 0), vectors_of(scene, index, 0)
        power, entropy, spread, skew = path_statistics(core, job.sizes.is_diagonal, vectors)
        measured = log(power) + job.network.log_snr, entropy, log(spread)
        anisotropy[index, 0] = skew * (units[at] * units[at + 1])  # none on a line
    inputs = features(learned, measured, has_link(scene), job.table.features[index])
    for schedule in range(len(job.network.weights)):
        coefficients(inputs, job.network.weights[schedule], plan_of(job, learned, index, schedule))
