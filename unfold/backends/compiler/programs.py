"""A model's programs, built once and then remembered under all that they depend on."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfold.backends.compiler.builders import TableBuilder, TermsBuilder, builder_for
from unfold.backends.compiler.primitives import UnsupportedError
from unfold.backends.compiler.recording import Built, entries_in
from unfold.channels.chunk import Arguments
from unfold.finish.problem import SmoothProblem
from unfold.model.model import Model

_REMEMBERED = 320
_cache: OrderedDict[Any, Built | UnsupportedError] = OrderedDict()
_lock = threading.Lock()


def programs_for(model: Model, args: Arguments) -> Built:
    """For the model as it is now. `args` is one channel, on which its code is traced.

    Code may read anything, so only a new trace shows whether it is still the same. A model that
    names its whole state is spared that trace, which would take longer than solving a channel.
    """
    builder = builder_for(model)
    inputs = tuple(entries_in(x) for x in (args.matrices, args.positions, args.extras))
    shapes = inputs, tuple(model.jumping()), model.constrained, torch.get_default_dtype()
    with torch.inference_mode(False), _lock:
        if model.assurances.state is not None:
            key = shapes, model.assurances.state()
            return _remembered(key, lambda: builder(model, args).built())
        recorded = builder(model, args)
        return _remembered((shapes, recorded.fingerprint()), recorded.built)


def program_for_terms(problem: SmoothProblem, args: Arguments) -> Built:
    """The same for the finishing layer."""
    return _single_program(TermsBuilder, problem, args)


def program_for_table(function: Callable[[Arguments], Tensor], args: Arguments) -> Built:
    """The same for any function [B, N]."""
    return _single_program(TableBuilder, function, args)


def _single_program(builder: Any, source: Any, args: Arguments) -> Built:
    inputs = entries_in(args.positions), entries_in(args.extras)
    with torch.inference_mode(False), _lock:
        recorded = builder(source, args)
        return _remembered((builder, inputs, recorded.fingerprint()), recorded.built)


def _remembered(key: Any, make: Callable[[], Built]) -> Built:
    if key not in _cache:
        try:
            _cache[key] = make()
        except UnsupportedError as error:  # finding that out again for each batch may take long
            _cache[key] = UnsupportedError(str(error))
        if len(_cache) > _REMEMBERED:
            _cache.popitem(last=False)
    _cache.move_to_end(key)
    if isinstance(found := _cache[key], UnsupportedError):
        raise UnsupportedError(str(found))
    return found
