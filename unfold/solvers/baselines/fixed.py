"""The fixed-position arrays, `fpa` and `upa`."""

from unfold.channels.propagation import Positions, Propagation, repeated
from unfold.geometry.layouts import half_wavelength_grid, half_wavelength_line
from unfold.model.model import Model
from unfold.solvers.base import Solver
from unfold.solvers.completion import completed
from unfold.solvers.scoring import Outcome, settled_outcome, start_positions


class FixedArray(Solver):
    """A centred half-wavelength line along x, whatever the panel, with the best resources.

    A system's points stay at their start, and its other variables are optimised from several
    starts, on this `backend`.
    """

    backend = "auto"
    bound_to_panel, needs_link = False, False
    _layout = staticmethod(half_wavelength_line)

    def __init__(self, backend: str = "auto") -> None:
        self.backend = backend

    def solve_chunk(self, problem: Model, propagation: Propagation, history: bool) -> Outcome:
        positions = self._positions(problem, propagation)
        return completed(problem, propagation, positions, self.bound_to_panel, self.backend)

    def solve_layouts_only(
        self, problem: Model, propagation: Propagation, history: bool
    ) -> Outcome:
        positions = start_positions(problem, propagation) | self._positions(problem, propagation)
        return settled_outcome(problem, propagation, positions, self.bound_to_panel)

    def _positions(self, problem: Model, propagation: Propagation) -> Positions:
        layouts = {side: problem.compact(side, self._layout) for side in problem.jumping()}
        positions = repeated(layouts, propagation)
        for side, region in propagation.regions.items():
            if region.tether is not None and region.tether[1] == 0:  # it is held
                positions[side] = region.tether[0].clone()
        return positions


class PlanarArray(FixedArray):
    """A centred half-wavelength grid, as square as the count allows, with its rows along x."""

    _layout = staticmethod(half_wavelength_grid)
