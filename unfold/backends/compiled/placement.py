"""A placement layer: kick, visit each variable that jumps, project. Twin of `network.placement`."""

from unfold.backends.compiled.block import Block, learned_in
from unfold.backends.compiled.choice import Chooser
from unfold.backends.compiled.evaluator import restart
from unfold.backends.compiled.job import Job
from unfold.backends.compiled.jumps import jump
from unfold.backends.compiled.row_placer import place_by_rows
from unfold.backends.compiled.scene import Tuning
from unfold.backends.compiled.sets import confine_arrays, project_all
from unfold.backends.compiled.variables import Table, Variable, bounds_of, pairs_of
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.exchange import fill_lane
from unfold.kernels.lanes.making import assign, band, empty, filled, in_single
from unfold.kernels.lanes.matrix import Matrix, mark, numbers_of, release, zero_of
from unfold.kernels.lanes.numbers import Real, maximum, minimum, where
from unfold.kernels.width import WIDTH
from unfold.network import coefficients as c
from unfold.network.visit import Ranking, visit_to

kernel(visit_to)


@unit
def place(job: Job, block: Block, index: int, draws: Matrix, tuning: Tuning) -> None:
    """The layer of stage `index`, which changes z. `draws` are [elements + 1, DRAWS]."""
    placing, plan, table, r = job.network.placing, job.network.plan, job.table, block.r
    stage, anchors = plan[index], block.coarse_anchors
    assign(r, in_single(block.z))
    _kick(table, r, draws, stage.kick * draws[placing.elements, 0])
    confine_arrays(table, r, anchors)
    if placing.evaluates:
        restart(block.coarse, r)
    moves, position = filled(r, zero_of(r), 1, 1), mark(r)
    for number in range(len(table.variables)):
        variable = table.variables[number]
        if not variable.jumps:
            continue
        elements = range(variable.first_element, variable.first_element + variable.count)
        visit = visit_to(placing, plan, index, number, elements)
        policy = band(learned_in(job, block.learned, number, c.POLICY), stage.policy_row, 1)
        chooser = Chooser(visit, policy, band(draws, variable.first_element, variable.count), moves)
        if placing.ranking == Ranking.GRADIENT:
            firsts = _first_candidates(job, block, index * visit.length * placing.points)
            # The job's last lane opens this block, so `load` has repeated it in the other lanes.
            # With several tries at a channel, each lane would still draw other points.
            is_alone = len(job.layouts) == block.first + 1 and job.tries == 1
            jump(chooser, block.coarse, table, r, anchors, tuning, firsts, is_alone)
        else:
            sites, bounds = _sites(job, block, variable, index), bounds_of(table, variable)
            place_by_rows(chooser, block.coarse, r, sites, pairs_of(anchors, variable), bounds)
        release(r, position)
    project_all(table, block.z, r, block.anchors)


@unit
def _kick(table: Table, r: Matrix, draws: Matrix, chance: Real) -> None:
    """Put some elements anywhere. The first of their draws becomes 1, and that of the others 0."""
    for number in range(len(table.variables)):
        variable = table.variables[number]
        for m in range(variable.count if variable.jumps else 0):
            luck = band(draws, variable.first_element + m, 1)
            kicked = luck[0, 0] < chance
            luck[0, 0] = luck[0, 0] / minimum(maximum(chance, c.LEAST_CHANCE), 1.0)  # uniform again
            for axis in range(variable.width):
                k, share = variable.first + m * variable.width + axis, luck[0, (axis + 1) % c.DRAWS]
                anywhere = table.low[k] + share * (table.high[k] - table.low[k])
                r[k, 0] = where(kicked, anywhere, r[k, 0])
            luck[0, 0] = where(kicked, 1.0, zero_of(r))


@kernel
def _first_candidates(job: Job, block: Block, used: int) -> Matrix:
    """Each lane's first row of the candidates, [1, 1], when earlier stages have `used` some."""
    firsts = empty(block.r, 1, 1)
    for lane in range(WIDTH):
        numbers_of(firsts)[lane] = used + (block.first + lane) % job.tries * c.CANDIDATE_STRIDE
    return firsts


@kernel
def _sites(job: Job, block: Block, variable: Variable, index: int) -> Matrix:
    """The lattice of each lane, after a first row that is left for the antenna's own point."""
    points = empty(block.coarse.scene.link.core, 1 + variable.sites, 1)
    for lane in range(WIDTH):
        channel, attempt = divmod(block.first + lane, job.tries)
        lattice = (index + attempt * c.LATTICE_STRIDE) % variable.lattices
        if variable.has_reach:  # each channel has a lattice of its own
            lattice = min(channel, variable.lattices - 1)
        begin = variable.first_tried + lattice * variable.sites * variable.width
        fill_lane(band(points, 1, variable.sites), lane, job.table.tried, 0, begin)
    return points
