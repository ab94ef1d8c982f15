"""What solvers ask of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Positions, merged, take
from unfold.channels.randomness import ChannelRandom
from unfold.model.memory import most_rows
from unfold.model.model import Model
from unfold.network.coefficients import DRAWS
from unfold.network.plan import Reached, Run
from unfold.network.setup import Setup
from unfold.network.tries.bench import Tabulated


class Engine(ABC):
    """The network, applied to a model and a chunk of channels."""

    is_generated = False  # it runs a generated program, and no hand-written kernel or PyTorch

    def __init__(self, setup: Setup, model: Model, chunk: Any) -> None:
        self.setup, self.model, self.chunk = setup, model, chunk

    @abstractmethod
    def run(self, run: Run) -> Reached:
        """Each lane's best layout."""

    def with_draws(self, run: Run, seed: int) -> Run:
        """With the uniform numbers that it needs, which belong to the channels and the seed."""
        shape = run.tries, len(run.plan), self.model.jumping_elements() + 1, DRAWS
        draws = ChannelRandom(self.chunk.identity, seed).uniform(*shape)
        return run._replace(draws=draws.flatten(0, 1), seed=seed)

    def tabulated(self, function: Callable[[Arguments], Tensor], like: Arguments) -> Tabulated:
        """A `function` [B, N] of single scenarios such as `like`, for calling at many tries.

        It takes arguments, and tries [B, tries, ...] of some variables, and gives [B, tries, N].
        """
        most = most_rows(self.model, self.chunk) * self.chunk.scenarios

        def at_tries(args: Arguments, tries: Positions) -> Tensor:
            shape, flat = next(iter(tries.values())).shape[:2], merged(tries)

            def piece(rows: Tensor) -> Tensor:
                own = args.select(rows // shape[1])
                return function(own.replaced(positions=own.positions | take(flat, rows)))

            every = torch.arange(shape.numel(), device=self.chunk.device)
            return torch.cat([piece(rows) for rows in every.split(most)]).unflatten(0, shape)

        return at_tries

    @property
    def backend(self) -> type["Engine"]:
        """The class that runs the stages."""
        return type(self)

    def stages_for(self, rows: Tensor) -> "Engine":
        """An engine that runs plain stages on these channels, without any further layers."""
        return self.backend(self.setup, self.model, self.chunk.select(rows))

    def remade(self, backend: type["Engine"], setup: Setup, chunk: Any) -> "Engine":
        """An engine of another backend, setup and chunk, with any layers that this one adds."""
        return backend(setup, self.model, chunk)
