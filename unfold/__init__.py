"""Movable-antenna positions by a deep-unfolded penalty method.

`unfold.training` and `unfold.evaluation` are imported separately, since they load Lightning and
Matplotlib.
"""

from unfold import blocks
from unfold.channels.description import describe
from unfold.channels.model import Channels
from unfold.channels.patterns import Element, with_elements
from unfold.channels.ports import from_ports
from unfold.channels.propagation import Link
from unfold.channels.sampling import in_motion, plane_waves, sample_bessel, sample_channels
from unfold.errors import InputError
from unfold.formats.adapters import from_deepmimo, from_sionna
from unfold.formats.conventions import Format
from unfold.formats.files import load_channels, save_channels
from unfold.formats.points import load_ports
from unfold.geometry.panel import Panel
from unfold.geometry.projection import project, project_point
from unfold.geometry.shapes import Disc, Polygon, Ports
from unfold.knowledge.settings import CSI, Band, Group, Knowledge
from unfold.model.problem import Problem
from unfold.model.system import System
from unfold.pilots.estimators import estimate
from unfold.pilots.files import load_pilots
from unfold.pilots.plan import plan_pilots
from unfold.pilots.recorded import Pilots
from unfold.problems.capacity import Capacity
from unfold.problems.isac import ISAC
from unfold.problems.latency import Latency
from unfold.problems.max_min import MaxMin
from unfold.problems.min_power import MinPower
from unfold.problems.nulling import Nulling
from unfold.problems.precoding import Precoding
from unfold.problems.secrecy import Secrecy
from unfold.problems.sensing import Sensing
from unfold.problems.sum_rate import SumRate
from unfold.sets.antennas import Antennas
from unfold.sets.ball import Ball
from unfold.sets.box import Box
from unfold.sets.choice import Choice
from unfold.sets.cone import Cone
from unfold.sets.order import Order
from unfold.sets.path import Path
from unfold.sets.phases import Phases
from unfold.sets.points import Points
from unfold.sets.simplex import Simplex
from unfold.sets.subset import Subset
from unfold.solvers.baselines.adam import Adam
from unfold.solvers.baselines.alternating import Alternating
from unfold.solvers.baselines.exhaustive import Exhaustive
from unfold.solvers.baselines.fixed import FixedArray, PlanarArray
from unfold.solvers.baselines.flexible import Flexible
from unfold.solvers.baselines.greedy import Greedy
from unfold.solvers.baselines.mdd import MDD
from unfold.solvers.baselines.ports import Gibbs, Recursion
from unfold.solvers.baselines.pso import PSO
from unfold.solvers.baselines.random_array import RandomArray
from unfold.solvers.baselines.relax_round import RelaxRound
from unfold.solvers.baselines.sca import SCA
from unfold.solvers.baselines.selection import Selection
from unfold.solvers.checkpoint import load_solver
from unfold.solvers.matching import match_antennas
from unfold.solvers.named import solve
from unfold.solvers.own import LayoutSolver
from unfold.solvers.penalty.classical import Classical
from unfold.solvers.search import UnfoldedSearch
from unfold.solvers.solution import Solution, Status
from unfold.solvers.tracking import Tracking
from unfold.solvers.unfolded import Unfolded

__all__ = [
    "CSI",
    "ISAC",
    "MDD",
    "PSO",
    "SCA",
    "Adam",
    "Alternating",
    "Antennas",
    "Ball",
    "Band",
    "Box",
    "Capacity",
    "Channels",
    "Choice",
    "Classical",
    "Cone",
    "Disc",
    "Element",
    "Exhaustive",
    "FixedArray",
    "Flexible",
    "Format",
    "Gibbs",
    "Greedy",
    "Group",
    "InputError",
    "Knowledge",
    "Latency",
    "LayoutSolver",
    "Link",
    "MaxMin",
    "MinPower",
    "Nulling",
    "Order",
    "Panel",
    "Path",
    "Phases",
    "Pilots",
    "PlanarArray",
    "Points",
    "Polygon",
    "Ports",
    "Precoding",
    "Problem",
    "RandomArray",
    "Recursion",
    "RelaxRound",
    "Secrecy",
    "Selection",
    "Sensing",
    "Simplex",
    "Solution",
    "Status",
    "Subset",
    "SumRate",
    "System",
    "Tracking",
    "Unfolded",
    "UnfoldedSearch",
    "blocks",
    "describe",
    "estimate",
    "from_deepmimo",
    "from_ports",
    "from_sionna",
    "in_motion",
    "load_channels",
    "load_pilots",
    "load_ports",
    "load_solver",
    "match_antennas",
    "plan_pilots",
    "plane_waves",
    "project",
    "project_point",
    "sample_bessel",
    "sample_channels",
    "save_channels",
    "solve",
    "with_elements",
]
