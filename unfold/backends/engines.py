"""Which backend runs a model: the kernels where they can, and else PyTorch."""

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.interface import Engine
from unfold.backends.pytorch import TorchEngine
from unfold.channels.chunk import Chunk
from unfold.errors import InputError, require_choice, warn
from unfold.model.model import Model
from unfold.network.setup import Setup

BACKENDS = ("auto", "compiled", "torch")


def engine_for(backend: str, model: Model, chunk: Chunk, setup: Setup) -> Engine:
    """Compiled, where `backend` and the model allow that."""
    on_cpu = chunk.device.type == "cpu"
    if require_choice("backend", backend, BACKENDS) == "compiled" and not on_cpu:
        raise InputError("The kernels run on a CPU. Use backend=auto, or device=cpu.")
    if backend != "torch" and on_cpu:
        from unfold.backends.compiled.engine import CompiledEngine  # loads Numba

        try:
            return CompiledEngine(setup, model, chunk)
        except UnsupportedError as cause:
            message = f"{type(model.task).__name__} cannot be compiled, because of {cause}."
            if backend == "compiled":
                raise InputError(f"{message} Rewrite that, or use backend=auto.") from None
            advice = "It runs in PyTorch, which is slower; backend=torch hides this warning."
            warn(f"{message} {advice}")
    return TorchEngine(setup, model, chunk)
