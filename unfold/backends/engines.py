"""Which backend runs a model, and with which tactics."""

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.pytorch import TorchEngine
from unfold.channels.propagation import Propagation
from unfold.errors import InputError, require_choice, warn
from unfold.model.model import Model
from unfold.model.pooled import unpooled
from unfold.model.shortcuts import Shortcuts
from unfold.network import coefficients as c
from unfold.network.probe import declared_model, probed_model
from unfold.network.runs import Engine, Tactics
from unfold.network.samples import sample_link
from unfold.network.schedule import Schedule

BACKENDS = ("auto", "compiled", "torch")
# How many of the matrices that share a layout placement looks at.
_MATRICES, _EXACT_MATRICES = 72, 8
_PORT_CLEARANCE = 1 - 1e-5  # no step would mend a port that is too close
_USUAL_POINTS = 12  # for a network that was not made to jump, on a model that has no other way


def placement_model(problem: Model, propagation: Propagation) -> int:
    """The fastest way that ranks an antenna's points well."""
    if not propagation.has_link:
        return c.BY_GRADIENT
    inner = unpooled(problem)[0]
    model = declared_model(inner)
    return probed_model(inner, sample_link(problem, propagation, 1)) if model is None else model


def tactics_for(
    problem: Model,
    propagation: Propagation,
    schedules: tuple[Schedule, ...],
    steps: int,
    points: int,
) -> Tactics:
    """For these schedules, with `steps` in a layer.

    With `points`, the policy has learned to jump.
    """
    model, inner = placement_model(problem, propagation), unpooled(problem)[0]
    has_value = type(inner.shortcuts).search_direction is Shortcuts.search_direction
    if points and model == c.BY_OBJECTIVE and has_value and not problem.constrained:
        model = c.BY_GRADIENT if propagation.matrices <= _EXACT_MATRICES else model
    discrete = any(region.discrete for region in propagation.regions.values())
    return Tactics(
        schedules=schedules,
        steps=steps,
        # Without jumps, a stage that overshoots would be repeated as it was.
        guarded=discrete or problem.constrained or not problem.jumping(),
        model=model,
        matrices=min(
            propagation.matrices, _EXACT_MATRICES if model == c.BY_OBJECTIVE else _MATRICES
        ),
        least_clearance=_PORT_CLEARANCE if discrete else 1e-3,
        points=points or _USUAL_POINTS,
    )


def engine_for(backend: str, problem: Model, propagation: Propagation, tactics: Tactics) -> Engine:
    """Compiled, where `backend` and the model allow that."""
    if require_choice("backend", backend, BACKENDS) == "compiled" and not propagation.core.is_cpu:
        raise InputError("The kernels run on a CPU. Use backend=auto, or device=cpu.")
    if backend != "torch" and propagation.core.is_cpu:
        from unfold.backends.compiled.engine import CompiledEngine, verified_routine  # loads Numba

        try:
            return CompiledEngine(
                tactics, problem, propagation, verified_routine(problem, propagation)
            )
        except UnsupportedError as cause:
            message = f"{type(problem.author).__name__} cannot be compiled, because of {cause}."
            if backend == "compiled":
                raise InputError(f"{message} Rewrite that, or use backend=auto.") from None
            warn(
                f"{message} It runs in PyTorch, which is slower; backend=torch hides this warning."
            )
    return TorchEngine(tactics, problem, propagation)
