"""The best layouts that the lanes have found. Twin of `network.population`."""

import math
from typing import NamedTuple

from unfold.constants import CONSTRAINT_TOLERANCE
from unfold.kernels.caching import kernel, unit
from unfold.kernels.lanes.making import copy, filled
from unfold.kernels.lanes.matrix import Matrix, numbers_in, numbers_of, zero_of
from unfold.kernels.lanes.numbers import Mask, Real, where
from unfold.kernels.width import WIDTH
from unfold.network.coefficients import POPULATION

_VIOLATION, _QUALITY = 0, 1  # the rows of a rank; see `model.ranking`


class Population(NamedTuple):
    """Updated in place. A rank is NaN until a layout has one."""

    kept: Matrix
    rank: Matrix
    champion: Matrix
    relaxed: Matrix  # the champion's r
    record: Matrix  # the champion's rank
    ceiling: Real


@kernel
def new_population(start: Matrix, ceiling: Real) -> Population:
    """Before the first offer."""
    rank = filled(start, zero_of(start) + math.nan, 2, 1)
    return Population(copy(start), rank, copy(start), copy(start), copy(rank), ceiling)


@kernel
def _take_if_better(rank: Matrix, violation: Real, quality: Real, allowed: Mask) -> Mask:
    tie = rank[_VIOLATION, 0] == violation
    better = allowed & ~((rank[_VIOLATION, 0] < violation) | (tie & (quality <= rank[_QUALITY, 0])))
    rank[_VIOLATION, 0] = where(better, violation, rank[_VIOLATION, 0])
    rank[_QUALITY, 0] = where(better, quality, rank[_QUALITY, 0])
    return better


@unit
def offer(
    population: Population, z: Matrix, r: Matrix, largest: Real, quality: Real, objective: Real
) -> None:
    """Each lane takes z if that is better."""
    quality, zero = where(quality == quality, quality, -math.inf), zero_of(z)
    if_met = where(quality > -math.inf, zero, math.inf)
    violation = where(largest <= CONSTRAINT_TOLERANCE, if_met, largest)
    violation = where(violation == violation, violation, math.inf)
    better = _take_if_better(population.rank, violation, quality, zero == 0.0)
    wins = _take_if_better(population.record, violation, quality, ~(objective > population.ceiling))
    wins |= better & ~(population.record[_VIOLATION, 0] >= 0.0)
    for m in range(z.rows):
        population.kept[m, 0] = where(better, z[m, 0], population.kept[m, 0])
        population.champion[m, 0] = where(wins, z[m, 0], population.champion[m, 0])
        population.relaxed[m, 0] = where(wins, r[m, 0], population.relaxed[m, 0])


@unit
def keep_fittest(population: Population, survivors: int) -> None:
    """In each POPULATION lanes, lane k takes the layout of rank k modulo `survivors`."""
    if survivors >= POPULATION:
        return
    ranks, layouts = numbers_of(copy(population.rank)), numbers_of(copy(population.kept))
    for source in range(WIDTH):
        first, place = source - source % POPULATION, 0
        own = ranks[_VIOLATION * WIDTH + source], -ranks[_QUALITY * WIDTH + source]
        for other in range(first, first + POPULATION):
            theirs = ranks[_VIOLATION * WIDTH + other], -ranks[_QUALITY * WIDTH + other]
            place += theirs < own or (theirs == own and other < source)
        for lane in range(first + place, first + POPULATION if place < survivors else 0, survivors):
            for k in (_VIOLATION, _QUALITY):
                numbers_of(population.rank)[k * WIDTH + lane] = ranks[k * WIDTH + source]
            for k in range(numbers_in(population.kept)):
                numbers_of(population.kept)[k * WIDTH + lane] = layouts[k * WIDTH + source]
