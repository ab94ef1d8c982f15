"""What the kernel is given: numbers, and arrays with a row for each channel or one for all."""

from typing import NamedTuple

import numpy as np

from unfold.backends.compiled.link import LinkSizes
from unfold.backends.compiled.pool import PoolSizes
from unfold.backends.compiled.schedule import Weights
from unfold.backends.compiled.variables import Table
from unfold.backends.compiler.instructions import Output, Programs
from unfold.kernels.lanes.exchange import Array
from unfold.network.visit import Placing

# The columns of `Job.scores` after a program's own.
RESIDUAL, FEASIBLE, UNDEFINED, COARSE_OBJECTIVE, RESULTS = range(Output.SCORES, Output.SCORES + 5)
MERIT, SLOPE, MULTIPLIERS = range(3)  # the columns of `Job.outlook`; the last is the first of many

# A `Stage` as a record, with the share of the stages that come before it.
STAGE = np.dtype(
    [(name, np.int64) for name in ("schedule", "places", "policy_row", "survivors", "polishes")]
    + [(name, np.float64) for name in ("kick", "noise", "stages_done")]
)


class LinkJob(NamedTuple):
    """The built-in link. A pair has a number for each side that moves, and else 0."""

    sizes: LinkSizes
    wavevectors: Array  # [B, numbers], side after side. Each side's are a complex matrix:
    vector_rows: tuple[int, int]  # its paths, for each scenario unless all have the same angles
    vector_cols: tuple[int, int]  # 2 in the near field, and else 1
    core: Array  # [B, numbers], a complex matrix for each scenario
    core_cols: int
    log_snr: float  # for a channel of unit power


class Network(NamedTuple):
    """The learned weights, the plan, and the fields of the `Setup`."""

    weights: tuple[Weights, ...]  # of the four `Schedules`
    has_reflexes: bool  # if not, the last of those is not read
    plan: Array  # of STAGE
    first_stage: int  # those from here up to `end_stage` are run
    end_stage: int
    steps: int
    is_guarded: bool
    ranks_coarsely: bool  # by the float32 value that steps descend on, which costs far less
    placing: Placing


class Job(NamedTuple):
    """A chunk. Each channel has `tries` lanes in a row, and outputs have a row for each lane."""

    table: Table
    link: LinkJob
    pool: PoolSizes
    programs: Programs  # in the form for float32
    exact_programs: Programs  # the same for float64
    network: Network
    extras: Array  # [B or 1, scenarios x numbers]
    state_size: int  # numbers of one scenario's resources or multipliers
    tries: int
    start: Array  # [lanes or 1, numbers], feasible
    multipliers: Array  # [lanes, scenarios x state_size] to go on from, or [1, 0]
    anchors: Array  # [B or 1, numbers], from which a reach counts
    ceiling: Array  # [B or 1, 1]
    draws: Array  # [lanes or 1, stages x (elements + 1) x DRAWS]
    is_perturbed: bool
    perturbation: Array  # [lanes, variables x raw values], if so
    keeps_course: bool
    course: Array  # out, [lanes, course length x 2 x numbers] if so: r and z
    layouts: Array  # out, [lanes, numbers]
    scores: Array  # out, [lanes, RESULTS]
    outlook: Array  # out, [lanes, MULTIPLIERS + their number], or [lanes, 0] if none is wanted
    resources: Array  # out, [lanes, scenarios x as many of their numbers as are wanted]
