"""All stages of the unfolded network or of its search, fused. Twin of `solvers.network.stages`."""

import math

from unfold.backends.compiled.block import POLICY, REFLEXES, Block, open_block, plan_of
from unfold.backends.compiled.choice import Sweep
from unfold.backends.compiled.job import (
    COARSE_OBJECTIVE,
    FEASIBLE,
    RESIDUAL,
    RESULTS,
    UNDEFINED,
    Job,
)
from unfold.backends.compiled.jumps import Prober, jump
from unfold.backends.compiled.placement import place
from unfold.backends.compiled.population import Population, keep_fittest, new_population, offer
from unfold.backends.compiled.projection import is_feasible, project_from
from unfold.backends.compiled.regions import confine
from unfold.backends.compiled.scene import (
    Tuning,
    apart,
    descent,
    largest_in,
    pooled,
    pull_weights,
    scores,
    worst_constraint,
)
from unfold.backends.compiled.sets import confine_to_set
from unfold.backends.compiled.steps import BLEND, EXPANSION, SMOOTHING, STEP, Motion, step
from unfold.backends.compiled.variables import Table, bounds_of, pairs_of
from unfold.backends.compiler.instructions import Header, Output, Twin
from unfold.backends.machine.interpreter import code_of, field
from unfold.constants import CONSTRAINT_MARGIN, LONGEST_CORRECTION, TINY
from unfold.kernels.caching import entry, unit
from unfold.kernels.lanes.columns import dot
from unfold.kernels.lanes.exchange import Array, Lanes, fill_lane, load, store
from unfold.kernels.lanes.matrix import (
    Matrix,
    assign,
    band,
    copy,
    empty,
    entries_of,
    filled,
    in_double,
    in_single,
    kernel,
    mark,
    numbers_in,
    numbers_of,
    open_scratch,
    release,
    zero_of,
)
from unfold.kernels.lanes.numbers import Real, abs2, double, maximum, minimum, single, sqrt, where
from unfold.kernels.width import WIDTH
from unfold.network import coefficients as c

_OBJECTIVE, _METRIC, _QUALITY = Output.OBJECTIVE.value, Output.METRIC.value, Output.QUALITY.value
_DRAWS = 3  # for each element and stage, and once more for the stage itself


@entry
def forward(job: Job, buffer: Array, begin: int, end: int, cancelled: Array) -> None:
    """Solve these lanes, with `buffer` as scratch bytes, unless `cancelled[0]` is set meanwhile."""
    for first in range(begin, end, WIDTH):
        scratch, plan = open_scratch(buffer), job.network.plan
        block = open_block(job, scratch, first)
        ceiling = load(scratch, zero_of(scratch), job.ceiling, Lanes(first, job.share), 0, 1, 1)
        population = new_population(block.z, ceiling[0, 0])
        undefined, position, size = single(zero_of(scratch)), mark(scratch), job.table.elements + 1
        for stage in range(len(plan)):
            if cancelled[0]:
                return
            draws = load(
                scratch, undefined, job.draws, Lanes(first, 1), stage * size * _DRAWS, size, _DRAWS
            )
            keep_fittest(population, int(plan[stage, c.SURVIVORS]))
            assign(block.z, population.kept)
            layers = _layers_of(job, block, stage, band(draws, size - 1, 1))
            if plan[stage, c.PLACES] and job.table.elements:
                _place_all(job, block, stage, draws, _tuning(band(layers, 0, block.levels.rows)))
            undefined += _descend(job, block, population, stage, layers)
            _record(job, first, stage - len(plan), population.relaxed, population.champion)
            release(scratch, position)
        _finish(job, block, population, double(undefined) * (1 / max(len(plan), 1)))


@unit
def _layers_of(job: Job, block: Block, stage: int, luck: Matrix) -> Matrix:
    """[layers x variables, coefficients]. Polishing takes shorter steps along a random stand-in."""
    settings, count = job.network.plan[stage], block.levels.rows
    rows, cols = job.network.weights[int(settings[c.SCHEDULE])].base.shape
    layers = empty(luck, rows * count, cols)
    for index in range(count):
        own = plan_of(job, block.learned, index, int(settings[c.SCHEDULE]))
        for layer in range(rows):
            assign(band(layers, layer * count + index, 1), band(own, layer, 1))
    for row in range(layers.rows if settings[c.POLISH] else 0):
        layers[row, STEP] *= 0.04 + 0.6 * luck[0, 0] * luck[0, 0]
        layers[row, SMOOTHING] *= 0.3 + 2.0 * luck[0, 1] * luck[0, 1]
        layers[row, BLEND], layers[row, EXPANSION] = luck[0, 2], zero_of(layers)
    return layers


@kernel
def _tuning(layer: Matrix) -> Tuning:
    smoothing = blend = zero_of(layer)
    for index in range(layer.rows):
        smoothing += layer[index, SMOOTHING]
        blend += layer[index, BLEND]
    return smoothing * (1 / layer.rows), blend * (1 / layer.rows)


@unit
def _confine_arrays(table: Table, column: Matrix, anchors: Matrix) -> None:
    for index in range(len(table.variables)):
        variable = table.variables[index]
        if variable.is_array:
            confine(
                pairs_of(column, variable), pairs_of(anchors, variable), bounds_of(table, variable)
            )


@unit
def _kick(table: Table, r: Matrix, draws: Matrix, strength: Real) -> None:
    """Put some elements anywhere. The first of their draws becomes 1, and that of the others 0."""
    for index in range(len(table.variables)):
        variable = table.variables[index]
        for m in range(variable.count if variable.jumps else 0):
            luck = band(draws, variable.first_element + m, 1)
            kicked = luck[0, 0] < strength
            luck[0, 0] = luck[0, 0] / minimum(maximum(strength, 1e-9), 1.0)  # uniform again
            for axis in range(variable.width):
                k = variable.first + m * variable.width + axis
                somewhere = table.low[k] + luck[0, (axis + 1) % _DRAWS] * (
                    table.high[k] - table.low[k]
                )
                r[k, 0] = where(kicked, somewhere, r[k, 0])
            luck[0, 0] = where(kicked, 1.0, zero_of(r))


@unit
def _place_all(job: Job, block: Block, stage: int, draws: Matrix, tuning: Tuning) -> None:
    network, table, r, codes = job.network, job.table, block.r, job.programs
    row = int(network.plan[stage, c.ROW])
    by_values = network.model in (c.BY_OBJECTIVE, c.BY_GRADIENT)
    assign(r, in_single(block.z))
    _kick(table, r, draws, network.plan[stage, c.KICK] * draws[table.elements, 0])
    _confine_arrays(table, r, block.near_anchors)
    if by_values:
        _restart(job, block)
    moves = filled(r, zero_of(r), 1, 1)
    position = mark(r)
    for index in range(len(table.variables)):
        variable = table.variables[index]
        if not variable.jumps:
            continue
        count = variable.count if row == 0 else min(variable.count, c.MENDED_ANTENNAS)
        sweep = Sweep(
            side=index,
            model=network.model,
            ridge=network.ridge,
            matrices=network.placement_matrices,
            builds=row == 0 and not by_values,
            first=stage * count % variable.count,
            length=count,
            noise=network.plan[stage, c.NOISE],
            least_clearance=network.least_clearance,
            stages_done=network.plan[stage, c.DONE],
            elements_before=variable.first_element,
            elements=table.elements,
            moves=moves,
        )
        policy = band(plan_of(job, block.learned, index, POLICY), row, 1)
        luck = band(draws, variable.first_element, variable.count)
        if network.model == c.BY_GRADIENT:
            weights = pull_weights(code_of(codes.value), code_of(codes.nothing), block.scene, r)
            prober = Prober(
                code_of(codes.direction), apart(block.scene), block.scene.state, tuning, weights
            )
            firsts = empty(r, 1, 1)
            for lane in range(WIDTH):
                start = (block.first + lane) % job.share
                numbers_of(firsts)[lane] = (
                    stage * count * network.points + start * c.CANDIDATE_STRIDE
                )
            jump(sweep, table, prober, r, block.near_anchors, policy, luck, firsts, network.points)
        else:
            sites = _sites(job, block, index, stage)
            anchors = pairs_of(block.near_anchors, variable)
            place(
                sweep,
                block.scene,
                code_of(codes.value),
                r,
                sites,
                policy,
                luck,
                anchors,
                bounds_of(table, variable),
            )
        release(r, position)
    _project(table, block)


@kernel
def _sites(job: Job, block: Block, side: int, stage: int) -> Matrix:
    """The lattice of each lane, after a first row that is left for the antenna's own point."""
    sites = job.sides[side].sites
    points = empty(block.scene.core, 1 + sites.shape[1] // 2, 1)
    for lane in range(WIDTH):
        channel, start = divmod(block.first + lane, job.share)
        row = (stage + start * c.LATTICE_STRIDE) % len(sites)
        row = min(channel, len(sites) - 1) if job.sides[side].sites_by_channel else row
        fill_lane(band(points, 1, points.rows - 1), lane, sites, row, 0)
    return points


@kernel
def _restart(job: Job, block: Block) -> None:
    """The first resources for the layout r, if they are iterative."""
    begin = code_of(job.programs.begin)
    if field(begin, Header.SLOTS):
        scores(begin, code_of(job.programs.nothing), block.scene, block.r, empty(block.r, 0, 1))


@unit
def _project(table: Table, block: Block) -> None:
    targets, z = in_double(block.r), block.z
    for index in range(len(table.variables)):
        variable = table.variables[index]
        if variable.is_array:
            anchors, bounds = pairs_of(block.anchors, variable), bounds_of(table, variable)
            project_from(pairs_of(z, variable), pairs_of(targets, variable), anchors, bounds)
        else:
            for k in range(variable.first, variable.end):
                z[k, 0] = targets[k, 0]
            confine_to_set(table, variable, z)


@unit
def _offer(job: Job, block: Block, population: Population) -> None:
    """Value z, unless there is nothing to choose from."""
    largest = quality = objective = zero_of(block.z) - math.inf
    if job.network.ranks_coarsely:
        one, direction = zero_of(block.r) + 1.0, code_of(job.programs.direction)
        weights = filled(block.r, one, 1, 1)
        objective = double(
            descent(direction, block.scene, in_single(block.z), (one, one), weights)[1]
        )
        quality = -objective
    elif job.network.guarded or len(job.network.plan) > 1:
        codes, exact = job.programs, block.exact
        assign(exact.state, in_double(block.scene.state))
        values = scores(
            code_of(codes.value), code_of(codes.nothing), exact, block.z, empty(block.z, 0, 1)
        )
        largest, quality = largest_in(values), pooled(job.sizes, values, _QUALITY, 1.0)
        objective = pooled(job.sizes, values, _OBJECTIVE, -1.0)
    offer(population, block.z, in_double(block.r), largest, quality, objective)


@kernel
def _motion(job: Job, block: Block) -> Motion:
    r, zero, count = block.r, zero_of(block.r), block.levels.rows
    reflexes = empty(r, count, job.network.weights[REFLEXES].base.size)
    for index in range(count if reflexes.cols else 0):
        assign(band(reflexes, index, 1), plan_of(job, block.learned, index, REFLEXES))
        block.levels[index, 0] *= reflexes[index, c.PERSISTENCE]
    return Motion(
        r=r,
        z=in_single(block.z),
        anchors=block.near_anchors,
        velocity=filled(r, zero, r.rows, 1),
        direction=filled(r, zero, r.rows, 1),
        moments=filled(r, zero + 1.0, r.rows, 1),
        anisotropy=block.anisotropy,
        reflexes=reflexes,
        levels=block.levels,
        pulls=filled(r, zero, count, 1),
        outlook=filled(r, zero, 1, 2),
    )


@unit
def _descend(job: Job, block: Block, population: Population, stage: int, layers: Matrix) -> Real:
    """One stage's penalty layers. Returns the share of gradients that were not finite."""
    network, table, codes, scene, r = job.network, job.table, job.programs, block.scene, block.r
    motion, count, undefined = _motion(job, block), block.levels.rows, zero_of(r)
    assign(r, motion.z)
    _restart(job, block)
    depth, position = layers.rows // count if network.steps else 0, mark(r)
    for number in range(depth):
        if network.guarded:
            _offer(job, block, population)
        layer = band(layers, number * count, count)
        tuning = _tuning(layer)
        for index in range(count):
            variable = table.variables[index]
            for k in range(variable.first, variable.end):
                r[k, 0] = (1.0 + variable.expansion * layer[index, EXPANSION]) * motion.z[k, 0]
        for done in range(number * network.steps, (number + 1) * network.steps):
            release(r, position)
            weights = pull_weights(code_of(codes.value), code_of(codes.nothing), scene, r)
            gradient, value, share = descent(code_of(codes.direction), scene, r, tuning, weights)
            undefined += share * (1 / (depth * network.steps))
            steps_done = done / (depth * network.steps)
            step(table, motion, layer, gradient, value, steps_done, network.plan[stage])
            if field(code_of(codes.violation), Header.SLOTS):
                _correct(job, block, tuning)
        _project(table, block)
        assign(motion.z, in_single(block.z))
        if stage == 0 and number < depth - 1:
            _record(job, block.first, number, in_double(r), block.z)
    _offer(job, block, population)
    return undefined


@unit
def _correct(job: Job, block: Block, tuning: Tuning) -> None:
    """A Newton step of r to just inside the largest constraint. See `penalty.constraints`."""
    r = block.r
    gradient, largest = worst_constraint(code_of(job.programs.violation), block.scene, r, tuning)
    steepness = sqrt(dot(entries_of(gradient), entries_of(gradient), 0, r.rows) + TINY)
    needed = maximum(largest / steepness + CONSTRAINT_MARGIN, 0.0)
    length, moved = minimum(needed, LONGEST_CORRECTION), copy(r)
    for _ in range(2):
        for k in range(r.rows):
            moved[k, 0] = r[k, 0] - gradient[k, 0] * (length / steepness)
        _confine_arrays(job.table, moved, block.near_anchors)
        gained = zero_of(r)
        for k in range(r.rows):
            gained += gradient[k, 0] * (r[k, 0] - moved[k, 0])
        length = minimum(length * needed / maximum(gained / steepness, 1e-9), LONGEST_CORRECTION)
    for k in range(r.rows):
        r[k, 0] = where(needed > 0.0, moved[k, 0], r[k, 0])


@unit
def _record(job: Job, first: int, place: int, r: Matrix, z: Matrix) -> None:
    """`place` indexes the course as it would a list."""
    size = numbers_in(z)
    if job.course.shape[1]:
        begin = 2 * size * place % job.course.shape[1]
        store(job.course, first, begin, r)
        store(job.course, first, begin + size, z)


@unit
def _finish(job: Job, block: Block, population: Population, undefined: Real) -> None:
    z = population.champion
    codes = job.programs
    sizes = job.sizes
    table = job.table
    zero = zero_of(block.z)
    numbers = job.resources.shape[1] // sizes.matrices
    resources = empty(z, sizes.matrices if numbers else 0, numbers)
    values = scores(code_of(codes.finish), code_of(codes.settle), block.exact, z, resources)
    result, residual, feasible = filled(z, zero, RESULTS, 1), zero, zero + 1.0
    for col in (_OBJECTIVE, _METRIC, _QUALITY):
        result[col, 0] = pooled(sizes, values, col, -1.0 if col == _OBJECTIVE else 1.0)
    for index in range(len(table.variables)):
        variable = table.variables[index]
        if variable.is_array:
            points, relaxed = pairs_of(z, variable), pairs_of(population.relaxed, variable)
            feasible *= is_feasible(
                points, pairs_of(block.anchors, variable), bounds_of(table, variable)
            )
            for m in range(variable.count):
                residual = maximum(residual, abs2(relaxed[m, 0] - points[m, 0]))
    result[Output.LARGEST.value, 0], result[RESIDUAL, 0] = largest_in(values), sqrt(residual)
    result[FEASIBLE, 0], result[UNDEFINED, 0] = feasible, undefined
    result[COARSE_OBJECTIVE, 0] = result[_OBJECTIVE, 0]
    if field(code_of(codes.value), Header.TWIN) == Twin.NONE:
        assign(block.scene.state, in_single(block.exact.state))
        coarse = scores(
            code_of(codes.value),
            code_of(codes.nothing),
            block.scene,
            in_single(z),
            empty(block.r, 0, 1),
        )
        result[COARSE_OBJECTIVE, 0] = double(pooled(sizes, coarse, _OBJECTIVE, -1.0))
    store(job.scores, block.first, 0, result)
    store(job.resources, block.first, 0, resources)
    store(job.layouts, block.first, 0, z)
