"""Which backend runs a model: the kernels where they can, and else PyTorch."""

import torch
from torch import Tensor

from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.interface import Engine
from unfold.backends.pytorch import TorchEngine
from unfold.backends.trying import with_tries
from unfold.channels.chunk import Chunk
from unfold.errors import InputError, require_choice, warn
from unfold.finish.oracle import Oracle, TorchOracle
from unfold.finish.problem import SmoothProblem
from unfold.model.model import Model
from unfold.network.setup import Setup

BACKENDS = ("auto", "compiled", "torch")


def engine_for(backend: str, model: Model, chunk: Chunk, setup: Setup) -> Engine:
    """Compiled, where `backend` and the model allow that. Decisions and slots get their tries."""
    on_cpu = chunk.device.type == "cpu"
    if require_choice("backend", backend, BACKENDS) == "compiled" and not on_cpu:
        raise InputError("The kernels run on a CPU. Use backend=auto, or device=cpu.")
    if backend != "torch" and on_cpu:
        from unfold.backends.compiled.engine import CompiledEngine  # loads Numba

        try:
            return with_tries(CompiledEngine, setup, model, chunk)
        except UnsupportedError as cause:
            message = f"{type(model.task).__name__} cannot be compiled, because of {cause}."
            if backend == "compiled":
                raise InputError(f"{message} Rewrite that, or use backend=auto.") from None
            advice = "It runs in PyTorch, which is slower; backend=torch hides this warning."
            warn(f"{message} {advice}")
    return with_tries(TorchEngine, setup, model, chunk)


def oracles_for(backend: str, problem: SmoothProblem) -> list[tuple[Oracle, Tensor]]:
    """The same for the finishing layer: each oracle, with the channels that it serves.

    A built-in link or a pool of scenarios runs in PyTorch. So does a channel at whose start the
    compiled program disagrees with the user's code.
    """
    chunk, plain = problem.chunk, TorchOracle(problem)
    every = torch.arange(len(chunk), device=chunk.device)
    if backend == "torch" or chunk.device.type != "cpu" or problem.model.sides or chunk.is_pooled:
        return [(plain, every)]
    from unfold.backends.compiled.oracle import CompiledOracle  # loads Numba

    try:
        compiled = CompiledOracle(problem)
    except UnsupportedError:  # the network has said so
        return [(plain, every)]
    agrees = compiled.agrees_with(plain)
    return [(compiled, every[agrees]), (plain, every[~agrees])]
