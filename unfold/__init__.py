"""Movable-antenna positions by a deep-unfolded penalty method.

`unfold.training` and `unfold.evaluation` are imported separately, since they load Lightning and
Matplotlib.
"""

from unfold.channels.model import Channels
from unfold.channels.propagation import Link
from unfold.channels.sampling import sample_channels
from unfold.errors import InputError
from unfold.formats.adapters import from_deepmimo, from_sionna
from unfold.formats.files import load_channels, save_channels
from unfold.geometry.panel import Panel
from unfold.geometry.projection import project, project_point
from unfold.problems.base import Problem
from unfold.problems.capacity import Capacity
from unfold.problems.latency import Latency
from unfold.problems.precoding import Precoding
from unfold.solvers.baselines.fixed import FixedArray
from unfold.solvers.baselines.flexible import Flexible
from unfold.solvers.baselines.mdd import MDD
from unfold.solvers.baselines.pso import PSO
from unfold.solvers.baselines.sca import SCA
from unfold.solvers.baselines.selection import Selection
from unfold.solvers.named import solve
from unfold.solvers.network.checkpoint import load_solver
from unfold.solvers.network.unfolded import Unfolded
from unfold.solvers.own import LayoutSolver
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.search.search import UnfoldedSearch
from unfold.solvers.solution import Solution, Status

__all__ = [
    "MDD",
    "PSO",
    "SCA",
    "Capacity",
    "Channels",
    "Classical",
    "FixedArray",
    "Flexible",
    "InputError",
    "Latency",
    "LayoutSolver",
    "Link",
    "Panel",
    "Precoding",
    "Problem",
    "Selection",
    "Solution",
    "Status",
    "Unfolded",
    "UnfoldedSearch",
    "from_deepmimo",
    "from_sionna",
    "load_channels",
    "load_solver",
    "project",
    "project_point",
    "sample_channels",
    "save_channels",
    "solve",
]
