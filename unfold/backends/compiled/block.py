"""A *block* is the 8 or 16 lanes that are worked on together.

Opening one loads their channels from the job's arrays, and works out their learned coefficients.
"""

from typing import NamedTuple

from unfold.backends.compiled.evaluator import Evaluator, evaluator_for, kept_slots, load_data
from unfold.backends.compiled.job import Job
from unfold.backends.compiled.link import Link, core_of, vectors_of
from unfold.backends.compiled.scene import Scene
from unfold.backends.compiled.schedule import coefficients, features, path_statistics
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.elementary import log
from unfold.kernels.lanes.exchange import Lanes, load
from unfold.kernels.lanes.making import assign, band, empty, filled, in_single
from unfold.kernels.lanes.matrix import Matrix, empty_of, view, zero_of
from unfold.kernels.lanes.numbers import complex_from, single
from unfold.network.coefficients import FEATURE_CENTRES, FEATURE_SCALES, REFLEXES


class Block(NamedTuple):
    """z is in float64, so that feasibility needs no repair. Steps are taken in float32."""

    first: int  # the number of its first lane
    exact: Evaluator  # in float64
    coarse: Evaluator  # in float32
    learned: Matrix  # a row for each variable, with the coefficients of all schedules
    anisotropy: Matrix  # a row for each variable: that of its paths, on a link
    levels: Matrix  # a row for each variable; see `network.reflexes`
    anchors: Matrix  # in float64
    coarse_anchors: Matrix
    r: Matrix
    z: Matrix


@kernel
def learned_in(job: Job, learned: Matrix, variable: int, schedule: int) -> Matrix:
    """One variable's coefficients [layers, C] in one schedule, as a view."""
    begin, weights = variable * learned.cols, job.network.weights
    for earlier in range(schedule):
        begin += weights[earlier].base.size
    rows, cols = weights[schedule].base.shape
    return view(learned, zero_of(learned), begin, rows, cols)


@kernel
def _exact_scene(job: Job, scratch: Matrix, lanes: Lanes) -> Scene:
    given, count, zero = job.link, job.pool.scenarios, zero_of(scratch)
    like, rows, cols = complex_from(zero, zero), given.vector_rows, given.vector_cols
    first = load(scratch, like, given.wavevectors, lanes, 0, rows[0], cols[0])
    second = load(scratch, like, given.wavevectors, lanes, 2 * rows[0] * cols[0], rows[1], cols[1])
    core = load(scratch, like, given.core, lanes, 0, count * given.sizes.paths[0], given.core_cols)
    extras = load(scratch, zero, job.extras, lanes, 0, count, job.extras.shape[1] // count)
    state = load(scratch, zero, job.multipliers, Lanes(lanes.first, 1), 0, count, job.state_size)
    weights = filled(scratch, zero + 1 / count, count, 1)
    link, no_slots = Link(given.sizes, core, (first, second)), empty(scratch, 0, 1)
    return Scene(job.pool, link, extras, state, weights, no_slots, job.table.variables)


@kernel
def _coarse_scene(job: Job, exact: Scene) -> Scene:
    """In float32. Only this one gives gradients, and so needs slots."""
    sizes, core, (first, second) = exact.link
    link = Link(sizes, in_single(core), (in_single(first), in_single(second)))
    extras, state = in_single(exact.extras), in_single(exact.state)
    slots = empty(extras, job.pool.scenarios * kept_slots(job.programs), 1)
    return Scene(job.pool, link, extras, state, in_single(exact.weights), slots, exact.variables)


@kernel
def room_for_learned(job: Job, scratch: Matrix) -> Matrix:
    """For `open_block` to fill with `Block.learned`."""
    values = 0
    for schedule in range(_schedules_in(job)):
        values += job.network.weights[schedule].base.size
    return empty_of(scratch, single(zero_of(scratch)), len(job.table.variables), values)


@kernel
def _schedules_in(job: Job) -> int:
    return len(job.network.weights) if job.network.has_reflexes else REFLEXES  # which come last


@unit
def open_block(job: Job, scratch: Matrix, first: int, learned: Matrix, is_first: bool) -> Block:
    """The lanes from `first` on. `learned` is filled anew, unless the block before had the same."""
    by_channel, by_lane, zero = Lanes(first, job.tries), Lanes(first, 1), zero_of(scratch)
    exact = evaluator_for(job.exact_programs, _exact_scene(job, scratch, by_channel))
    coarse = evaluator_for(job.programs, _coarse_scene(job, exact.scene))
    load_data(coarse)
    measured, anisotropy = _measured(job, coarse.scene.link)
    has_stages = job.network.first_stage < job.network.end_stage
    # Only a built-in link has features that differ from channel to channel.
    if has_stages and (is_first or job.is_perturbed or job.link.sizes.sides > 0):
        _fill_learned(job, measured, by_lane, learned)
    levels = filled(scratch, single(zero), len(job.table.variables), 1)
    z = load(scratch, zero, job.start, by_lane, 0, len(job.table.units), 1)
    anchors = load(scratch, zero, job.anchors, by_channel, 0, z.rows, 1)
    coarse_anchors, r = in_single(anchors), in_single(z)
    return Block(first, exact, coarse, learned, anisotropy, levels, anchors, coarse_anchors, r, z)


@kernel
def _fill_learned(job: Job, measured: Matrix, by_lane: Lanes, learned: Matrix) -> None:
    rows, cols = learned.rows, learned.cols
    # Without a perturbation, `load` gives zeros.
    assign(learned, load(learned, zero_of(learned), job.perturbation, by_lane, 0, rows, cols))
    for index in range(rows):
        inputs = features(band(measured, index, 1), job.table.features[index])
        for schedule in range(_schedules_in(job)):
            weights = job.network.weights[schedule]
            coefficients(inputs, weights, learned_in(job, learned, index, schedule))


@kernel
def _measured(job: Job, link: Link) -> tuple[Matrix, Matrix]:
    """For each variable a row of the channel's features, and `Block.anisotropy`."""
    table, zero, count = job.table, zero_of(link.core).real, len(job.table.variables)
    anisotropy = filled(link.core, zero_of(link.core), count, 1)
    measured = filled(link.core, zero, count, len(FEATURE_CENTRES))
    for side in range(link.sizes.sides):
        core, vectors = core_of(link, side, 0), vectors_of(link, side, 0)
        at = table.variables[side].first
        power, entropy, spread, skew = path_statistics(core, link.sizes.is_diagonal, vectors)
        anisotropy[side, 0] = skew * (table.units[at] * table.units[at + 1])  # none on a line
        for k, statistic in enumerate((log(power) + job.link.log_snr, entropy, log(spread))):
            measured[side, k] = (statistic - FEATURE_CENTRES[k]) * FEATURE_SCALES[k]
    return measured, anisotropy
