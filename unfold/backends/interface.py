"""What solvers ask of a backend."""

from abc import ABC, abstractmethod
from typing import Any

from unfold.channels.randomness import ChannelRandom
from unfold.model.model import Model
from unfold.network.coefficients import DRAWS
from unfold.network.plan import Reached, Run
from unfold.network.setup import Setup


class Engine(ABC):
    """The network, applied to a model and a chunk of channels."""

    is_generated = False  # its scores come from a generated program, and must be confirmed

    def __init__(self, setup: Setup, model: Model, chunk: Any) -> None:
        self.setup, self.model, self.chunk = setup, model, chunk

    @abstractmethod
    def run(self, run: Run) -> Reached:
        """Each lane's best layout."""

    def with_draws(self, run: Run, seed: int) -> Run:
        """With the uniform numbers that it needs, which belong to the channels and the seed."""
        shape = run.tries, len(run.plan), self.model.jumping_elements() + 1, DRAWS
        draws = ChannelRandom(self.chunk.identity, seed).uniform(*shape)
        return run._replace(draws=draws.flatten(0, 1))
