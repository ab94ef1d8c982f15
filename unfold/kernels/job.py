"""What the forward pass is given: float64 arrays with a row for each channel, or one for all."""

from typing import NamedTuple

from unfold.kernels.exchange import Array
from unfold.kernels.regions import Bounds
from unfold.kernels.scene import Sizes
from unfold.kernels.schedule import Weights

# The columns of `Job.scores` after a program's own.
RESIDUAL, FEASIBLE, UNDEFINED, RESULTS = range(4, 8)


class SideJob(NamedTuple):
    """One moving side."""

    wavevectors: Array  # [B, (S or 1) x L x (2 or 4)]
    vector_shape: tuple[int, int]  # as a complex matrix
    features: Array  # those that depend on the problem alone
    sites: Array  # [lattices or B, G x 2]
    sites_by_channel: bool
    bounds: Bounds


class Programs(NamedTuple):
    """See `compiler.programs`. One that a problem does not have is a header of zeros."""

    value: Array
    direction: Array
    finish: Array
    begin: Array
    settle: Array
    violation: Array
    nothing: Array


class Network(NamedTuple):
    """The unfolded solver, and how it is run."""

    weights: tuple[Weights, Weights, Weights]  # the schedule, the refiner and the policy
    plan: Array  # [stages, columns]; see `coefficients`
    steps: int  # in a layer; with 0, a stage is its placement alone
    guarded: bool  # every layer's result is a candidate, and not only a stage's last
    log_snr: float  # for a channel of unit power
    model: int
    ridge: float
    placement_matrices: int
    least_clearance: float


class Job(NamedTuple):
    """A batch. Each channel has `share` consecutive lanes, and the outputs have a row for each."""

    sizes: Sizes
    sides: tuple[SideJob, SideJob]
    core: Array
    core_cols: int
    extras: Array  # [B or 1, S x numbers]
    state_size: int
    programs: Programs
    network: Network
    share: int
    start: Array  # [B or 1, antennas x 2], feasible
    anchors: Array  # likewise, or without columns
    ceiling: Array  # [B or 1, 1], which the result's objective is not to exceed
    perturbation: Array  # [lanes, sides x raw values], or without columns
    draws: Array  # [lanes, stages x (antennas + 1) x 3], or without columns
    layouts: Array  # out, [lanes, antennas x 2]
    scores: Array  # out, [lanes, RESULTS]
    resources: Array  # out, [lanes, numbers]
    course: Array  # out, [lanes, records x 2 x antennas x 2]: r and z; or without columns
