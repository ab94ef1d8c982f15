"""Which backend runs a model, and with which tactics."""

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.pytorch import TorchEngine
from unfold.channels.chunk import Chunk
from unfold.errors import InputError, require_choice, warn
from unfold.model.model import Model
from unfold.network import coefficients as c
from unfold.network.probe import declared_model, probed_model
from unfold.network.runs import Engine, Tactics
from unfold.network.samples import sample_arguments
from unfold.network.schedule import Schedule

BACKENDS = ("auto", "compiled", "torch")
# How many of the matrices that share a layout placement looks at.
_MATRICES, _EXACT_MATRICES = 72, 8
_PORT_CLEARANCE = 1 - 1e-5  # no step would mend a port that is too close
_USUAL_POINTS = 12  # for a network that was not made to jump, on a model that has no other way


def placement_model(model: Model, chunk: Chunk) -> int:
    """The fastest way that ranks an antenna's points well."""
    if model.row_placer is None:
        return c.BY_GRADIENT
    inner = model.single
    ranking = declared_model(inner)
    return probed_model(inner, sample_arguments(model, chunk, 1)) if ranking is None else ranking


def tactics_for(
    model: Model,
    chunk: Chunk,
    schedules: tuple[Schedule, ...],
    steps: int,
    points: int,
) -> Tactics:
    """For these schedules, with `steps` in a layer.

    With `points`, the policy has learned to jump.
    """
    ranking, inner = placement_model(model, chunk), model.single
    has_value = inner.shortcuts.stand_in is None
    if points and ranking == c.BY_OBJECTIVE and has_value and not model.constrained:
        ranking = c.BY_GRADIENT if chunk.scenarios <= _EXACT_MATRICES else ranking
    discrete = any(region.discrete for region in chunk.regions.values())
    return Tactics(
        schedules=schedules,
        steps=steps,
        # Without jumps, a stage that overshoots would be repeated as it was.
        guarded=discrete or model.constrained or not model.jumping(),
        ranking=ranking,
        matrices=min(chunk.scenarios, _EXACT_MATRICES if ranking == c.BY_OBJECTIVE else _MATRICES),
        ridge=model.row_placer.ridge if model.row_placer else 0.0,
        least_clearance=_PORT_CLEARANCE if discrete else 1e-3,
        points=points or _USUAL_POINTS,
    )


def engine_for(backend: str, model: Model, chunk: Chunk, tactics: Tactics) -> Engine:
    """Compiled, where `backend` and the model allow that."""
    if (
        require_choice("backend", backend, BACKENDS) == "compiled"
        and not chunk.device.type == "cpu"
    ):
        raise InputError("The kernels run on a CPU. Use backend=auto, or device=cpu.")
    if backend != "torch" and chunk.device.type == "cpu":
        from unfold.backends.compiled.engine import CompiledEngine, verified_routine  # loads Numba

        try:
            return CompiledEngine(tactics, model, chunk, verified_routine(model, chunk))
        except UnsupportedError as cause:
            message = f"{type(model.task).__name__} cannot be compiled, because of {cause}."
            if backend == "compiled":
                raise InputError(f"{message} Rewrite that, or use backend=auto.") from None
            warn(
                f"{message} It runs in PyTorch, which is slower; backend=torch hides this warning."
            )
    return TorchEngine(tactics, model, chunk)
