"""The kernel's entry: the loop over a plan's stages. Twin of `backends.pytorch`."""

import math

from unfold.backends.compiled import evaluator
from unfold.backends.compiled import job as jobs
from unfold.backends.compiled.block import Block, learned_in, open_block, room_for_learned
from unfold.backends.compiled.constraints import correct
from unfold.backends.compiled.job import Job
from unfold.backends.compiled.placement import place
from unfold.backends.compiled.pool import largest_in, pooled
from unfold.backends.compiled.population import Population, keep_fittest, new_population, offer
from unfold.backends.compiled.projection import is_feasible
from unfold.backends.compiled.scene import neutral_tuning
from unfold.backends.compiled.sets import along, project_all
from unfold.backends.compiled.steps import Motion, expand, polish, step, tuning_of
from unfold.backends.compiled.variables import bounds_of, pairs_in, pairs_of
from unfold.backends.compiler.instructions import Output
from unfold.kernels.caching import entry, kernel, lazy_unit, unit
from unfold.kernels.lanes.exchange import Array, Lanes, load, store
from unfold.kernels.lanes.making import assign, band, empty, filled, in_double, in_single
from unfold.kernels.lanes.matrix import Matrix, mark, open_scratch, release, zero_of
from unfold.kernels.lanes.numbers import Real, abs2, double, maximum, single, sqrt
from unfold.kernels.width import WIDTH
from unfold.network import coefficients as c

_OBJECTIVE, _METRIC, _QUALITY = Output.OBJECTIVE.value, Output.METRIC.value, Output.QUALITY.value
_LARGEST, _SCORES = Output.LARGEST.value, Output.SCORES.value


@entry
def forward(job: Job, buffer: Array, begin: int, end: int, cancelled: Array) -> None:
    """Solve these lanes, with `buffer` as scratch bytes, unless `cancelled[0]` is set meanwhile."""
    plan, elements = job.network.plan, job.network.placing.elements
    stages = max(1, job.network.end_stage - job.network.first_stage)
    scratch = open_scratch(buffer)
    learned, zero = room_for_learned(job, scratch), single(zero_of(scratch))
    before_blocks = mark(scratch)
    for first in range(begin, end, WIDTH):
        release(scratch, before_blocks)
        block = open_block(job, scratch, first, learned, first == begin)
        ceiling = load(scratch, zero_of(scratch), job.ceiling, Lanes(first, job.tries), 0, 1, 1)
        population = new_population(block.z, ceiling[0, 0])
        undefined, position = zero, mark(scratch)
        for index in range(job.network.first_stage, job.network.end_stage):
            if cancelled[0]:
                return
            at = (index - job.network.first_stage) * (elements + 1) * c.DRAWS
            draws = load(scratch, zero, job.draws, Lanes(first, 1), at, elements + 1, c.DRAWS)
            keep_fittest(population, plan[index].survivors)
            assign(block.z, population.kept)
            layers = _layers_of(job, block, plan[index].schedule)
            if plan[index].polishes:
                polish(layers, band(draws, elements, 1))
            if plan[index].places and elements:
                first_layer = band(layers, 0, len(job.table.variables))
                place(job, block, index, draws, tuning_of(first_layer))
            undefined += _descend(job, block, population, index, layers)
            _record(job, first, index - len(plan), population.relaxed, population.champion)
            release(scratch, position)
        if job.outlook.shape[1]:
            _look_out(job, block, population.champion)
        _report(job, block, population, double(undefined) * (1 / stages))


@unit
def _layers_of(job: Job, block: Block, schedule: int) -> Matrix:
    """A copy of a schedule's coefficients, [layers x variables, C]."""
    (depth, cols), count = job.network.weights[schedule].base.shape, len(job.table.variables)
    layers = empty(block.learned, depth * count, cols)
    for number in range(count):
        own = learned_in(job, block.learned, number, schedule)
        for layer in range(depth):
            assign(band(layers, layer * count + number, 1), band(own, layer, 1))
    return layers


@kernel
def _at_rest(job: Job, block: Block) -> Motion:
    """At the beginning of a stage. Only a part of each level outlasts the last one."""
    r, zero, count, network = block.r, zero_of(block.r), len(job.table.variables), job.network
    reflexes = empty(r, count, network.weights[c.REFLEXES].base.size)
    for number in range(count if network.has_reflexes else 0):
        assign(band(reflexes, number, 1), learned_in(job, block.learned, number, c.REFLEXES))
        block.levels[number, 0] *= reflexes[number, c.PERSISTENCE]
    return Motion(
        r=r,
        z=in_single(block.z),
        anchors=block.coarse_anchors,
        velocity=filled(r, zero, r.rows, 1),
        direction=filled(r, zero, r.rows, 1),
        moments=filled(r, zero + 1.0, r.rows, 1),
        anisotropy=block.anisotropy,
        has_reflexes=network.has_reflexes,
        reflexes=reflexes,
        levels=block.levels,
        lengths=filled(r, zero, count, 1),
        last_value=filled(r, zero, 1, 1),
        promised=filled(r, zero, 1, 1),
    )


@unit
def _descend(job: Job, block: Block, population: Population, index: int, layers: Matrix) -> Real:
    """The penalty layers of stage `index`. Returns the share of gradients that were not finite."""
    network, table, r, count = job.network, job.table, block.r, len(job.table.variables)
    motion, undefined = _at_rest(job, block), zero_of(r)
    assign(r, motion.z)
    evaluator.restart(block.coarse, r)
    depth, position = layers.rows // count if network.steps else 0, mark(r)
    for number in range(depth):
        if network.is_guarded:
            _offer(job, block, population)
        layer, steps = band(layers, number * count, count), depth * network.steps
        tuning = tuning_of(layer)
        expand(table, motion, layer)
        for done in range(number * network.steps, (number + 1) * network.steps):
            release(r, position)
            gradient, value, share = evaluator.gradient(block.coarse, r, tuning)
            undefined += share * (1 / steps)
            step(table, motion, layer, gradient, value, done / steps, network.plan[index])
            if job.programs.corrects:
                correct(block.coarse, table, r, block.coarse_anchors, tuning)
        project_all(table, block.z, r, block.anchors)
        assign(motion.z, in_single(block.z))
        if index == 0 and number < depth - 1:
            _record(job, block.first, number, in_double(r), block.z)
    _offer(job, block, population)
    return undefined


@unit
def _offer(job: Job, block: Block, population: Population) -> None:
    """Let the population take z. A lone candidate is taken without being valued."""
    largest = quality = objective = zero_of(block.z) - math.inf
    if job.network.ranks_coarsely:
        z, tuning = in_single(block.z), neutral_tuning(block.r)
        objective = double(evaluator.gradient(block.coarse, z, tuning)[1])
        quality = -objective
    elif job.network.is_guarded or len(job.network.plan) > 1:
        assign(block.exact.scene.state, in_double(block.coarse.scene.state))
        values = evaluator.value(block.exact, block.z)
        largest, quality = largest_in(values, _LARGEST), pooled(job.pool, values, _QUALITY, 1.0)
        objective = pooled(job.pool, values, _OBJECTIVE, -1.0)
    offer(population, block.z, in_double(block.r), largest, quality, objective)


@unit
def _record(job: Job, first: int, entry: int, r: Matrix, z: Matrix) -> None:
    """Into the course. A negative `entry` counts from its end."""
    if job.keeps_course:
        begin = 2 * z.rows * entry % job.course.shape[1]
        store(job.course, first, begin, r)
        store(job.course, first, begin + z.rows, z)


@unit
def _report(job: Job, block: Block, population: Population, undefined: Real) -> None:
    """Score each lane's champion, and write it into the job."""
    z, pool, table, zero = population.champion, job.pool, job.table, zero_of(block.z)
    resources = empty(z, pool.scenarios, job.resources.shape[1] // pool.scenarios)
    values = evaluator.final_value(block.exact, z, resources.cols)
    for index in range(resources.rows):
        for k in range(resources.cols):
            resources[index, k] = values[index, _SCORES + k]
    result, residual, feasible = filled(z, zero, jobs.RESULTS, 1), zero, zero + 1.0
    for col in (_OBJECTIVE, _METRIC, _QUALITY):
        result[col, 0] = pooled(pool, values, col, -1.0 if col == _OBJECTIVE else 1.0)
    for number in range(len(table.variables)):
        variable = table.variables[number]
        if variable.is_array:
            points, relaxed = pairs_of(z, variable), pairs_of(population.relaxed, variable)
            anchors = pairs_of(block.anchors, variable)
            for slot in range(variable.slots):
                layout = pairs_in(z, variable, slot)
                feasible *= is_feasible(layout, anchors, bounds_of(table, variable))
            for m in range(variable.count):
                residual = maximum(residual, abs2(relaxed[m, 0] - points[m, 0]))
    result[_LARGEST, 0], result[jobs.RESIDUAL, 0] = largest_in(values, _LARGEST), sqrt(residual)
    result[jobs.FEASIBLE, 0], result[jobs.UNDEFINED, 0] = feasible, undefined
    result[jobs.COARSE_OBJECTIVE, 0] = result[_OBJECTIVE, 0]
    if (
        not job.programs.is_hand_written
    ):  # to see whether float32 has been good enough for the steps
        assign(block.coarse.scene.state, in_single(block.exact.scene.state))
        coarse = evaluator.value(block.coarse, in_single(z))
        result[jobs.COARSE_OBJECTIVE, 0] = double(pooled(pool, coarse, _OBJECTIVE, -1.0))
    store(job.scores, block.first, 0, result)
    store(job.resources, block.first, 0, resources)
    store(job.layouts, block.first, 0, z)


@lazy_unit
def _look_out(job: Job, block: Block, z: Matrix) -> None:
    """Write the `Outlook` from z into the job."""
    table, point = job.table, in_single(z)
    store(job.outlook, block.first, jobs.MULTIPLIERS, block.coarse.scene.state)
    gradient, value, _ = evaluator.gradient(block.coarse, point, neutral_tuning(point))
    outlook, square = empty(point, jobs.MULTIPLIERS, 1), zero_of(point)
    for number in range(len(table.variables)):
        along(table, table.variables[number], point, gradient)
    for k in range(gradient.rows):
        slope = gradient[k, 0] * table.units[k]
        square += slope * slope
    outlook[jobs.MERIT, 0], outlook[jobs.SLOPE, 0] = value, sqrt(square)
    store(job.outlook, block.first, 0, outlook)
