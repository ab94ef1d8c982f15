"""The fixed-position arrays, `fpa` and `upa`."""

from unfold.channels.propagation import Propagation
from unfold.geometry.layouts import half_wavelength_grid, half_wavelength_line
from unfold.problems.base import Problem
from unfold.solvers.base import Solver
from unfold.solvers.scoring import Outcome, repeated, settled_outcome


class FixedArray(Solver):
    """A centred half-wavelength line along x, whatever the panel, with the best resources."""

    bound_to_panel = False
    _layout = staticmethod(half_wavelength_line)

    def solve_chunk(self, problem: Problem, propagation: Propagation, history: bool) -> Outcome:
        layouts = {side: self._layout(problem.count(side)) for side in problem.moving}
        positions = repeated(layouts, propagation)
        return settled_outcome(problem, propagation, positions, self.bound_to_panel)


class PlanarArray(FixedArray):
    """A centred half-wavelength grid, as square as the count allows, with its rows along x."""

    _layout = staticmethod(half_wavelength_grid)
