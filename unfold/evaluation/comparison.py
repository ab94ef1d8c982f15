"""Schemes side by side on the same channels."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from unfold.errors import InputError, NotApplicableError, suggest, warn
from unfold.evaluation.rows import USUAL_REFERENCE
from unfold.evaluation.scoring import Case, Timed
from unfold.files import digest
from unfold.solvers.base import Solver
from unfold.solvers.unfolded import Unfolded


class Scheme(NamedTuple):
    """One curve of a figure: a solver, its name in the tables, and what it is given."""

    solver: Solver
    solver_name: str
    case: Case

    def network(self) -> Unfolded | None:
        """The unfolded solver, also inside a search or a tracking."""
        outer = getattr(self.solver, "solver", self.solver)
        inner = getattr(outer, "unfolded", outer)
        return inner if isinstance(inner, Unfolded) else None


@contextmanager
def naming_scheme(label: str) -> Iterator[None]:
    """Bad input is reported under the scheme's label."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Scheme {label!r}: {error}") from None


class Comparison:
    """`schemes` by their labels. Each solves the `shared` case, or a changed one on its channels.

    Gains are over the scheme labelled `reference`; by default over "classical", if there is one.
    """

    def __init__(
        self, shared: Case, schemes: Mapping[str, Scheme], reference: str | None = None
    ) -> None:
        if not schemes:
            raise InputError("There is no solver to evaluate. Name at least one.")
        if reference is not None and str(reference) not in schemes:
            raise InputError(
                f"The reference {reference!r} is not among those compared. "
                + suggest(str(reference), list(schemes))
            )
        usual = USUAL_REFERENCE if USUAL_REFERENCE in schemes else None
        self.shared, self.schemes = shared, schemes
        self.reference = usual if reference is None else str(reference)
        self.refusals: dict[str, str] = {}

    def fingerprint(self) -> dict[str, str]:
        """Of what comes from files, whose names alone would not show a change."""
        networks = filter(None, (scheme.network() for scheme in self.schemes.values()))
        found = self.shared.fingerprint()
        found["checkpoint"] = digest(x for network in networks for x in network.parameters())
        for label, scheme in self.schemes.items():
            if scheme.case is not self.shared:
                found |= {f"{name} of {label}": x for name, x in scheme.case.fingerprint().items()}
        return found

    def warm_up(self) -> None:
        """Compile what needs it, and let bad input fail before any long run."""
        for label, (solver, solver_name, case) in self.schemes.items():
            try:
                case.warm_up(solver)
            except NotApplicableError as refusal:
                self.refusals[label] = f"not applicable: {refusal}"
            except InputError:
                if label == solver_name:
                    raise
                with naming_scheme(label):
                    raise
        if self.reference in self.refusals:
            warn(f"The reference {self.reference!r} does not apply, so there are no gains.")

    def run(self, label: str, progress_bar: bool) -> Timed:
        """One scheme on all channels, after `warm_up`."""
        if label in self.refusals:
            return Timed(None, 0, self.refusals[label])
        solver, _, case = self.schemes[label]
        return case.run(solver, label, progress_bar)
