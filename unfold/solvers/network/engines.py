"""Which backend runs a problem, and with which tactics."""

from collections.abc import Callable
from typing import Any

from unfold import coefficients as c
from unfold.channels.propagation import Propagation
from unfold.errors import InputError, require_choice, warn
from unfold.problems.base import Problem
from unfold.problems.pooled import unpooled
from unfold.solvers.network.probe import declared_model, probed_model
from unfold.solvers.network.runs import Engine, Tactics
from unfold.solvers.network.samples import sample_link
from unfold.solvers.network.stages import TorchEngine

BACKENDS = ("auto", "compiled", "torch")
# How many of the matrices that share a layout placement looks at.
_MATRICES, _EXACT_MATRICES = 72, 8
_PORT_CLEARANCE = 1 - 1e-5  # no step would mend a port that is too close

fallen_back: set[type] = set()  # the kinds of problem that last ran in PyTorch against their will


def engine_for(
    backend: str, problem: Problem, propagation: Propagation, tactics: Callable[[int], Tactics]
) -> Engine:
    """`tactics` is told the placement model."""
    inner, routine = unpooled(problem)[0], _routine(backend, problem, propagation)
    model, findings = declared_model(inner), {} if routine is None else routine.findings
    if model is None:
        if "model" not in findings:
            findings["model"] = probed_model(inner, sample_link(problem, propagation, 1))
        model = findings["model"]
    if routine is None:
        return TorchEngine(tactics(model), problem, propagation)
    from unfold.solvers.network.compiled import CompiledEngine

    return CompiledEngine(tactics(model), problem, propagation, routine)


def tactics_for(
    problem: Problem, propagation: Propagation, schedules: Any, steps: int, model: int
) -> Tactics:
    """For these schedules, with `steps` in a layer."""
    discrete = any(region.discrete for region in propagation.regions.values())
    matrices = min(propagation.matrices, _EXACT_MATRICES if model == c.BY_OBJECTIVE else _MATRICES)
    guarded = discrete or problem.constrained
    return Tactics(
        schedules, steps, guarded, model, matrices, _PORT_CLEARANCE if discrete else 1e-3
    )


def _routine(backend: str, problem: Problem, propagation: Propagation) -> Any:
    if require_choice("backend", backend, BACKENDS) == "torch":
        return None
    if not propagation.core.is_cpu:
        if backend == "compiled":
            raise InputError("The kernels run on a CPU. Use backend=auto, or device=cpu.")
        return None
    from unfold.compiler.primitives import UnsupportedError
    from unfold.solvers.network.compiled import verified_routine  # Numba is slow to import

    kind = type(unpooled(problem)[0])
    try:
        routine = verified_routine(problem, propagation)
    except UnsupportedError as cause:
        message = f"{kind.__name__} cannot be compiled, because of {cause}."
        if backend == "compiled":
            raise InputError(f"{message} Rewrite that, or use backend=auto.") from None
        fallen_back.add(kind)
        warn(f"{message} It runs in PyTorch, which is slower; backend=torch hides this warning.")
        return None
    fallen_back.discard(kind)
    return routine
