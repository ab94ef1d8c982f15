"""What the forward pass is given: float64 arrays with a row for each channel, or one for all."""

from typing import NamedTuple

from unfold.backends.compiled.scene import Sizes
from unfold.backends.compiled.schedule import Weights
from unfold.backends.compiled.variables import Table
from unfold.backends.compiler.instructions import Output
from unfold.backends.machine.twins import Programs
from unfold.kernels.lanes.exchange import Array

# The columns of `Job.scores` after a program's own.
RESIDUAL, FEASIBLE, UNDEFINED, COARSE_OBJECTIVE, RESULTS = range(Output.SCORES, Output.SCORES + 5)


class SideJob(NamedTuple):
    """One moving side of the built-in link."""

    wavevectors: Array  # [B, (S or 1) x L x (2 or 4)]
    vector_shape: tuple[int, int]  # as a complex matrix
    sites: Array  # [lattices or B, G x 2]
    sites_by_channel: bool


class Network(NamedTuple):
    """The unfolded solver, and how it is run."""

    weights: tuple[Weights, Weights, Weights, Weights]  # schedule, refiner, policy and reflexes
    plan: Array  # [stages, columns]; see `coefficients`
    steps: int  # in a layer; with 0, a stage is its placement alone
    guarded: bool  # every layer's result is a candidate, and not only a stage's last
    ranks_coarsely: bool  # by the float32 value that steps descend on, which costs far less
    log_snr: float  # for a channel of unit power
    model: int
    ridge: float
    placement_matrices: int
    least_clearance: float
    points: int


class Job(NamedTuple):
    """A batch. Each channel has `share` consecutive lanes, and the outputs have a row for each."""

    sizes: Sizes
    table: Table
    sides: tuple[SideJob, SideJob]
    core: Array
    core_cols: int
    extras: Array  # [B or 1, S x numbers]
    state_size: int
    programs: Programs
    network: Network
    share: int
    start: Array  # [lanes or B or 1, numbers], feasible
    anchors: Array  # [B or 1, numbers], or without columns
    ceiling: Array  # [B or 1, 1], which the result's objective is not to exceed
    perturbation: Array  # [lanes, variables x raw values], or without columns
    draws: Array  # [lanes, stages x (elements + 1) x 3], or without columns
    layouts: Array  # out, [lanes, numbers]
    scores: Array  # out, [lanes, RESULTS]
    resources: Array  # out, [lanes, matrices x their numbers], or without columns
    course: Array  # out, [lanes, records x 2 x numbers]: r and z; or without columns
