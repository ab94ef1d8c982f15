"""All stages of the unfolded network or of its search, fused. Twin of `solvers.network.stages`."""

import math
from typing import Any, NamedTuple

from unfold import coefficients as c
from unfold.compiler import instructions as op
from unfold.constants import CONSTRAINT_MARGIN, LONGEST_CORRECTION, TINY
from unfold.kernels.caching import entry, unit
from unfold.kernels.elementary import log
from unfold.kernels.exchange import Array, Lanes, fill_lane, load, store
from unfold.kernels.job import FEASIBLE, RESIDUAL, RESULTS, UNDEFINED, Job
from unfold.kernels.lanes import (
    WIDTH,
    Complex,
    Real,
    abs2,
    complex_from,
    conj,
    double,
    maximum,
    minimum,
    single,
    sqrt,
    where,
)
from unfold.kernels.machine import code_of
from unfold.kernels.matrix import (
    Matrix,
    assign,
    band,
    copy,
    empty,
    empty_of,
    filled,
    in_double,
    in_single,
    kernel,
    mark,
    numbers_in,
    open_scratch,
    release,
    zero_of,
)
from unfold.kernels.placement import Sweep, place
from unfold.kernels.population import Population, keep_fittest, new_population, offer
from unfold.kernels.projection import is_feasible, project_from
from unfold.kernels.regions import confine
from unfold.kernels.scene import (
    Scene,
    core_of,
    pooled,
    pull_weights,
    scores,
    side_of,
    slopes,
    vectors_of,
)
from unfold.kernels.schedule import coefficients, features, path_statistics
from unfold.kernels.steps import BLEND, EXPANSION, SMOOTHING, STEP, Motion, step


class _Learned(NamedTuple):
    """What the network has made of one side's channel."""

    plans: tuple[Matrix, Matrix, Matrix]
    anisotropy: Complex


class _Block(NamedTuple):
    """The channels in the lanes. z is in float64, so that feasibility needs no repair."""

    first: int
    exact: Scene
    scene: Scene  # in float32
    learned: tuple[_Learned, _Learned]
    anchors: Matrix
    r: Matrix
    z: Matrix


@entry
def forward(job: Job, buffer: Array, begin: int, end: int) -> None:
    """Solve these lanes, with `buffer` as scratch bytes."""
    for first in range(begin, end, WIDTH):
        scratch, plan = open_scratch(buffer), job.network.plan
        block = _open(job, scratch, first)
        ceiling = load(scratch, zero_of(scratch), job.ceiling, Lanes(first, job.share), 0, 1, 1)
        population = new_population(block.z, ceiling[0, 0])
        undefined, position, size = single(zero_of(scratch)), mark(scratch), block.z.rows + 1
        for stage in range(len(plan)):
            draws = load(scratch, undefined, job.draws, Lanes(first, 1), stage * size * 3, size, 3)
            keep_fittest(population, int(plan[stage, c.SURVIVORS]))
            assign(block.z, population.kept)
            if plan[stage, c.ROW] >= 0:
                _place_all(job, block, stage, draws)
            undefined += _layers(job, block, population, stage, band(draws, size - 1, 1))
            _record(job, first, stage - len(plan), population.relaxed, population.champion)
            release(scratch, position)
        _finish(job, block, population, double(undefined) * (1 / max(len(plan), 1)))


@kernel
def _sides(job: Job) -> int:
    return 2 if job.sizes.antennas[1] else 1


@kernel
def _scene(job: Job, scratch: Matrix, zero: Real, lanes: Lanes) -> Scene:
    like, count, (first, second) = complex_from(zero, zero), job.sizes.matrices, job.sides
    vectors = (
        load(scratch, like, first.wavevectors, lanes, 0, *first.vector_shape),
        load(scratch, like, second.wavevectors, lanes, 0, *second.vector_shape),
    )
    core = load(scratch, like, job.core, lanes, 0, count * job.sizes.paths[0], job.core_cols)
    extras = load(scratch, zero, job.extras, lanes, 0, count, job.extras.shape[1] // count)
    return Scene(job.sizes, core, vectors, extras, filled(scratch, zero, count, job.state_size))


@unit
def _open(job: Job, scratch: Matrix, first: int) -> _Block:
    lanes, zero, antennas = Lanes(first, job.share), zero_of(scratch), sum(job.sizes.antennas)
    exact = _scene(job, scratch, zero, lanes)
    vectors = in_single(exact.wavevectors[0]), in_single(exact.wavevectors[1])
    rest = in_single(exact.extras), in_single(exact.state)
    scene = Scene(job.sizes, in_single(exact.core), vectors, *rest)
    learned = _learned(job, scene, 0, first)
    other = _learned(job, scene, 1, first) if job.sizes.antennas[1] else learned
    z = load(scratch, zero_of(exact.core), job.start, lanes, 0, antennas, 1)
    anchors = load(scratch, zero_of(z), job.anchors, lanes, 0, antennas, 1)
    return _Block(first, exact, scene, (learned, other), anchors, in_single(z), z)


@kernel
def _learned(job: Job, scene: Scene, side: int, first: int) -> _Learned:
    core, weights = core_of(scene, side, 0), job.network.weights
    power, entropy, spread, anisotropy = path_statistics(
        core, job.sizes.is_diagonal, vectors_of(scene, side, 0)
    )
    measured = log(power) + job.network.log_snr, entropy, log(spread)
    inputs = features(core, measured, job.sides[side].features)
    at = side * (job.perturbation.shape[1] // 2)
    schedule = _plan(job, inputs, weights[0], first, at)
    refiner = _plan(job, inputs, weights[1], first, at + numbers_in(schedule))
    policy = _plan(job, inputs, weights[2], first, at + numbers_in(schedule) + numbers_in(refiner))
    return _Learned((schedule, refiner, policy), anisotropy)


@kernel
def _plan(job: Job, inputs: Matrix, weights: Any, first: int, at: int) -> Matrix:
    shift = load(
        inputs, zero_of(inputs), job.perturbation, Lanes(first, 1), at, *weights.base.shape
    )
    return coefficients(inputs, weights, shift)


@unit
def _place_all(job: Job, block: _Block, stage: int, draws: Matrix) -> None:
    network, sizes, r = job.network, job.sizes, block.r
    row, strength = int(network.plan[stage, c.ROW]), network.plan[stage, c.KICK] * draws[r.rows, 0]
    assign(r, in_single(block.z))
    for side in range(_sides(job)):
        own, luck, box = (
            side_of(sizes, r, side),
            side_of(sizes, draws, side),
            job.sides[side].bounds.box,
        )
        for m in range(own.rows):
            x = box.left + luck[m, 1] * (box.right - box.left)
            z = box.bottom + luck[m, 2] * (box.top - box.bottom)
            own[m, 0] = where(luck[m, 0] < strength, complex_from(x, z), own[m, 0])
            luck[m, 0] = where(luck[m, 0] < strength, 1.0, zero_of(luck))
        confine(own, in_single(side_of(sizes, block.anchors, side)), job.sides[side].bounds)
    if network.model == c.BY_OBJECTIVE:
        _restart(job, block)
    for side in range(_sides(job)):
        antennas = sizes.antennas[side]
        count = antennas if row == 0 else min(antennas, c.MENDED_ANTENNAS)
        sweep = Sweep(
            side,
            network.model,
            network.ridge,
            network.placement_matrices,
            row == 0 and network.model != c.BY_OBJECTIVE,
            stage * count % antennas,
            count,
            network.plan[stage, c.NOISE],
            network.least_clearance,
        )
        place(
            sweep,
            block.scene,
            code_of(job.programs.value),
            r,
            _sites(job, block, side, stage),
            band(block.learned[side].plans[2], row, 1),
            side_of(sizes, draws, side),
            in_single(side_of(sizes, block.anchors, side)),
            job.sides[side].bounds,
        )
    _project(job, block)


@kernel
def _sites(job: Job, block: _Block, side: int, stage: int) -> Matrix:
    """Below a spare row."""
    sites = job.sides[side].sites
    points = empty(block.r, 1 + sites.shape[1] // 2, 1)
    for lane in range(WIDTH):
        channel, start = divmod(block.first + lane, job.share)
        row = (stage + start * c.LATTICE_STRIDE) % len(sites)
        row = min(channel, len(sites) - 1) if job.sides[side].sites_by_channel else row
        fill_lane(band(points, 1, points.rows - 1), lane, sites, row, 0)
    return points


@unit
def _restart(job: Job, block: _Block) -> None:
    """The first resources, for the layout r."""
    if job.state_size:
        codes, spare = job.programs, empty(block.scene.extras, 0, 1)
        scores(code_of(codes.begin), code_of(codes.nothing), block.scene, block.r, spare)


@unit
def _project(job: Job, block: _Block) -> None:
    targets = in_double(block.r)
    for side in range(_sides(job)):
        z, anchors = side_of(job.sizes, block.z, side), side_of(job.sizes, block.anchors, side)
        project_from(z, side_of(job.sizes, targets, side), anchors, job.sides[side].bounds)


@unit
def _offer(job: Job, block: _Block, population: Population) -> None:
    """Value z, unless there is nothing to choose from."""
    merit = objective = zero_of(block.exact.extras) - math.inf
    if job.network.guarded or len(job.network.plan) > 1:
        codes, exact = job.programs, block.exact
        assign(exact.state, in_double(block.scene.state))
        spare = empty(exact.extras, 0, 1)
        values = scores(code_of(codes.value), code_of(codes.nothing), exact, block.z, spare)
        merit = pooled(job.sizes, values, op.MERIT, 1.0)
        objective = pooled(job.sizes, values, op.OBJECTIVE, -1.0)
    offer(population, block.z, in_double(block.r), merit, objective)


@kernel
def _motion(job: Job, block: _Block, side: int, stage: int, z: Matrix, luck: Matrix) -> Motion:
    settings, learned = job.network.plan, block.learned[side]
    plan, r = (
        copy(learned.plans[int(settings[stage, c.SCHEDULE])]),
        side_of(job.sizes, block.r, side),
    )
    for layer in range(plan.rows if settings[stage, c.POLISH] else 0):
        plan[layer, STEP] *= 0.04 + 0.6 * luck[0, 0] * luck[0, 0]
        plan[layer, SMOOTHING] *= 0.3 + 2.0 * luck[0, 1] * luck[0, 1]
        plan[layer, BLEND] = luck[0, 2]
        plan[layer, EXPANSION] = zero_of(plan)
    rest, anchors = (
        filled(r, zero_of(r), r.rows, 1),
        in_single(side_of(job.sizes, block.anchors, side)),
    )
    return Motion(
        plan, learned.anisotropy, r, side_of(job.sizes, z, side), rest, copy(rest), anchors
    )


@unit
def _layers(job: Job, block: _Block, population: Population, stage: int, luck: Matrix) -> Real:
    """One stage's penalty layers. Returns the share of gradients that were not finite."""
    network, codes, scene, r, z = (
        job.network,
        job.programs,
        block.scene,
        block.r,
        in_single(block.z),
    )
    motions = (
        _motion(job, block, 0, stage, z, luck),
        _motion(job, block, _sides(job) - 1, stage, z, luck),
    )
    first, second, undefined = motions[0].plan, motions[1].plan, zero_of(luck)
    assign(r, z)
    _restart(job, block)
    layers, position = first.rows if network.steps else 0, mark(r)
    for layer in range(layers):
        if network.guarded:
            _offer(job, block, population)
        smoothing = 0.5 * (first[layer, SMOOTHING] + second[layer, SMOOTHING])
        tuning = smoothing, 0.5 * (first[layer, BLEND] + second[layer, BLEND])
        for m in range(r.rows):
            plan = first if m < job.sizes.antennas[0] else second
            r[m, 0] = (1.0 + plan[layer, EXPANSION]) * z[m, 0]
        for _ in range(network.steps):
            release(r, position)
            weights = pull_weights(code_of(codes.value), code_of(codes.nothing), scene, r)
            gradient, share = slopes(code_of(codes.direction), scene, r, tuning, weights)
            undefined += share * (1 / (layers * network.steps))
            for side in range(_sides(job)):
                step(
                    motions[side], side_of(job.sizes, gradient, side), layer, job.sides[side].bounds
                )
            if codes.violation[op.SLOTS]:
                _correct(job, block, motions, tuning)
        _project(job, block)
        assign(z, in_single(block.z))
        if stage == 0 and layer < layers - 1:
            _record(job, block.first, layer, in_double(r), block.z)
    _offer(job, block, population)
    return undefined


@unit
def _correct(job: Job, block: _Block, motions: tuple[Motion, Motion], tuning: Any) -> None:
    """A Newton step of r to just inside the largest constraint. See `network.layers`."""
    r, zero, none = block.r, zero_of(block.scene.extras), empty(block.scene.extras, 0, 1)
    gradient, largest = slopes(code_of(job.programs.violation), block.scene, r, tuning, none)
    steepness = zero + TINY
    for m in range(r.rows):
        steepness += abs2(gradient[m, 0])
    steepness = sqrt(steepness)
    needed = maximum(largest / steepness + CONSTRAINT_MARGIN, 0.0)
    length, moved = minimum(needed, LONGEST_CORRECTION), copy(r)
    for _ in range(2):
        for m in range(r.rows):
            moved[m, 0] = r[m, 0] - gradient[m, 0] * (length / steepness)
        for side in range(_sides(job)):
            confine(side_of(job.sizes, moved, side), motions[side].anchors, job.sides[side].bounds)
        gained = zero
        for m in range(r.rows):
            gained += (conj(gradient[m, 0]) * (r[m, 0] - moved[m, 0])).real / steepness
        length = minimum(length * needed / maximum(gained, 1e-9), LONGEST_CORRECTION)
    for m in range(r.rows):
        r[m, 0] = where(needed > 0.0, moved[m, 0], r[m, 0])


@unit
def _record(job: Job, first: int, place: int, r: Matrix, z: Matrix) -> None:
    """A negative `place` counts from the end."""
    size = numbers_in(z)
    if job.course.shape[1]:
        begin = 2 * size * place % job.course.shape[1]
        store(job.course, first, begin, r)
        store(job.course, first, begin + size, z)


@unit
def _finish(job: Job, block: _Block, population: Population, undefined: Real) -> None:
    z, codes, sizes, zero = (
        population.champion,
        job.programs,
        job.sizes,
        zero_of(block.exact.extras),
    )
    resources = empty_of(z, zero, job.resources.shape[1], 1)
    values = scores(code_of(codes.finish), code_of(codes.settle), block.exact, z, resources)
    result = filled(z, zero, RESULTS, 1)
    for col in (op.OBJECTIVE, op.METRIC, op.MERIT):
        result[col, 0] = pooled(sizes, values, col, -1.0 if col == op.OBJECTIVE else 1.0)
    largest, residual, feasible = values[0, op.LARGEST], zero, zero + 1.0
    for index in range(values.rows):
        largest = maximum(values[index, op.LARGEST], largest)
    for m in range(z.rows):
        residual = maximum(residual, abs2(population.relaxed[m, 0] - z[m, 0]))
    for side in range(_sides(job)):
        anchors = side_of(sizes, block.anchors, side)
        feasible *= is_feasible(side_of(sizes, z, side), anchors, job.sides[side].bounds)
    result[op.LARGEST, 0], result[RESIDUAL, 0] = largest, sqrt(residual)
    result[FEASIBLE, 0], result[UNDEFINED, 0] = feasible, undefined
    store(job.scores, block.first, 0, result)
    store(job.resources, block.first, 0, resources)
    store(job.layouts, block.first, 0, z)
