"""A model's programs, built once and then remembered under all that they depend on."""

import threading
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from unfold.backends.compiler.builders import TableBuilder, TermsBuilder, builder_for
from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.compiler.recording import Built, entries_in
from unfold.channels.chunk import Arguments
from unfold.finish.problem import SmoothProblem
from unfold.model.findings import UNKNOWN, Findings
from unfold.model.model import Model

_BY_TRACE = Findings(most=320)
_lock = threading.Lock()


def programs_for(model: Model, args: Callable[[], Arguments], findings: Findings) -> Built:
    """For the model as it is now. `args` gives one channel, on which its code is traced.

    Code may read anything, so only a new trace shows whether it is still the same. It is spared if
    the `findings`, which are about this model with such arguments, have the programs.
    """

    def record() -> tuple[Hashable, Any]:
        sample = args()
        inputs = tuple(entries_in(x) for x in (sample.matrices, sample.positions, sample.extras))
        key = inputs, tuple(model.jumping()), model.constrained
        return key, builder_for(model)(model, sample)

    return _recalled(findings, record)


def program_for_terms(problem: SmoothProblem, args: Arguments) -> Built:
    """The same for the finishing layer."""
    return _single_program(TermsBuilder, problem, args, problem.findings)


def program_for_table(function: Callable[[Arguments], Tensor], args: Arguments) -> Built:
    """The same for any function [B, N]."""
    return _single_program(TableBuilder, function, args, UNKNOWN)


def _single_program(builder: Any, source: Any, args: Arguments, findings: Findings) -> Built:
    key = builder, entries_in(args.positions), entries_in(args.extras)
    return _recalled(findings.within(key), lambda: (key, builder(source, args)))


def _recalled(findings: Findings, record: Callable[[], tuple[Hashable, Any]]) -> Built:
    """From the `findings`, or else by the fingerprint of a new recording, or else built anew.

    `record` gives a builder, after a key for all else that its programs depend on.
    """
    dtype = torch.get_default_dtype()

    def traced() -> Built:
        with torch.inference_mode(False), _lock:
            key, builder = record()
            fingerprint = key, dtype, builder.fingerprint()
            return _required(_BY_TRACE.recall(fingerprint, lambda: _attempted(builder.built)))

    return _required(findings.recall(("programs", dtype), lambda: _attempted(traced)))


def _attempted(make: Callable[[], Built]) -> Built | str:
    """Or why it cannot be made, since finding that out again for each batch may take long."""
    try:
        return make()
    except UnsupportedError as error:
        return str(error)


def _required(found: Built | str) -> Built:
    if isinstance(found, str):
        raise UnsupportedError(found)
    return found
