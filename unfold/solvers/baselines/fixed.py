"""The fixed-position arrays, `fpa` and `upa`."""

from unfold.channels.chunk import Chunk, Positions, repeated
from unfold.geometry.layouts import half_wavelength_grid, half_wavelength_line
from unfold.knowledge.radio import Listening
from unfold.model.model import Model
from unfold.model.scoring import start_positions
from unfold.solvers.base import Solver
from unfold.solvers.completion import completed
from unfold.solvers.outcome import Outcome, settled_outcome


class FixedArray(Solver):
    """A centred half-wavelength line along x, whatever the panel, with the best resources.

    A system's points and paths stay at their start, and its other variables are optimised from
    several starts, on this `backend`. Those with per="layout" are optimised on what is known.
    """

    backend = "auto"
    bound_to_panel, needs_link = False, False
    _layout = staticmethod(half_wavelength_line)

    def __init__(self, backend: str = "auto") -> None:
        self.backend = backend

    def solve_chunk(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        positions = self._positions(model, chunk)
        return completed(model, chunk, positions, self.bound_to_panel, self.backend)

    def solve_layouts_only(self, model: Model, chunk: Chunk, history: bool) -> Outcome:
        if set(model.moving_per("layout")) - set(model.positional()):
            return self.solve_chunk(model, chunk, history)
        positions = start_positions(model, chunk) | self._positions(model, chunk)
        return settled_outcome(model, chunk, positions, self.bound_to_panel)

    def listening(self, model: Model) -> Listening:
        is_fixed = set(model.moving_per("layout")) <= set(model.positional())
        return "nothing" if is_fixed else "paths"

    def _positions(self, model: Model, chunk: Chunk) -> Positions:
        layouts = {name: model.reader.compact(name, self._layout) for name in model.positional()}
        positions = repeated(layouts, chunk)
        for name, domain in chunk.domains.items():
            if domain.tether is not None and domain.tether[1] == 0:  # it is held
                positions[name] = domain.tether[0].clone()
        return positions


class PlanarArray(FixedArray):
    """A centred half-wavelength grid, as square as the count allows, with its rows along x."""

    _layout = staticmethod(half_wavelength_grid)
