"""The best layouts that the lanes have found. Twin of `solvers.network.population`."""

import math
from typing import NamedTuple

from unfold.coefficients import POPULATION
from unfold.kernels.caching import unit
from unfold.kernels.lanes import WIDTH, Real, where
from unfold.kernels.matrix import Matrix, copy, filled, kernel, numbers_in, numbers_of


class Population(NamedTuple):
    """Updated in place."""

    kept: Matrix
    merit: Matrix  # [1, 1], NaN before the first offer
    champion: Matrix
    relaxed: Matrix  # the champion's r
    record: Matrix  # the champion's merit, likewise
    ceiling: Real


@kernel
def new_population(start: Matrix, ceiling: Real) -> Population:
    """Without any merit yet."""
    merit = filled(start, 0.0 * start[0, 0].real + math.nan, 1, 1)
    return Population(copy(start), merit, copy(start), copy(start), copy(merit), ceiling)


@unit
def offer(population: Population, z: Matrix, r: Matrix, merit: Real, objective: Real) -> None:
    """Each lane takes z if that is better. A merit of NaN is the worst."""
    merit = where(merit == merit, merit, -math.inf)
    better = ~(merit <= population.merit[0, 0])
    wins = ~(merit <= population.record[0, 0]) & ~(objective > population.ceiling)
    population.merit[0, 0] = where(better, merit, population.merit[0, 0])
    population.record[0, 0] = where(wins, merit, population.record[0, 0])
    for m in range(z.rows):
        population.kept[m, 0] = where(better, z[m, 0], population.kept[m, 0])
        population.champion[m, 0] = where(wins, z[m, 0], population.champion[m, 0])
        population.relaxed[m, 0] = where(wins, r[m, 0], population.relaxed[m, 0])


@unit
def keep_fittest(population: Population, survivors: int) -> None:
    """In each POPULATION lanes, lane k takes the layout of rank k modulo `survivors`."""
    if survivors >= POPULATION:
        return
    merits, layouts = numbers_of(copy(population.merit)), numbers_of(copy(population.kept))
    for source in range(WIDTH):
        first, rank = source - source % POPULATION, 0
        for other in range(first, first + POPULATION):
            rank += merits[other] > merits[source] or (
                merits[other] == merits[source] and other < source
            )
        for lane in range(first + rank, first + POPULATION if rank < survivors else 0, survivors):
            numbers_of(population.merit)[lane] = merits[source]
            for k in range(numbers_in(population.kept)):
                numbers_of(population.kept)[k * WIDTH + lane] = layouts[k * WIDTH + source]
