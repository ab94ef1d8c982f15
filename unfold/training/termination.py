"""Stopping on SIGTERM, as a batch system sends it.

Lightning's own handler broadcasts from inside the signal, while another rank may be in its
all-reduce, and both then wait for ever. Here the signal is only noted, and the ranks agree
between two steps.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Callback, LightningModule, Trainer


class TerminatedError(Exception):
    """Raised on all ranks, before the same step."""


class Termination(Callback):
    """Use `listening` around the training. The first rank calls `save` before all stop."""

    def __init__(self, save: Callable[[], None]) -> None:
        self.save, self.is_asked = save, False

    @contextmanager
    def listening(self, trainer: Trainer) -> Iterator[None]:
        """Takes the signal over from Lightning, which has no public switch for that."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None
        usual = signal.signal(signal.SIGTERM, self._note)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, usual or signal.SIG_DFL)
        if self.is_asked:  # after the ranks last agreed
            signal.raise_signal(signal.SIGTERM)

    def _note(self, *_: Any) -> None:
        self.is_asked = True

    def is_agreed(self, trainer: Trainer) -> bool:
        """Whether any rank got the signal. All ranks must ask at the same point."""
        return trainer.strategy.reduce_boolean_decision(self.is_asked, all=False)

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if self.is_agreed(trainer):
            if trainer.is_global_zero:
                self.save()
            trainer.strategy.barrier()  # a rank that left early would get the others killed
            raise TerminatedError
