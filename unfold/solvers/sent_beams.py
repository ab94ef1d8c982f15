"""Scores on the true channel for beams that were made for a believed one.

Variables and resources are simply kept. But an objective may also derive its precoder from H, with
`blocks.beams`. So each function first runs on the believed channel, and the precoders of that run
are then used in the run on the true one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.blocks.beams import beams
from unfold.blocks.taps import tapping
from unfold.channels.chunk import DERIVED, Arguments, Chunk
from unfold.errors import InputError, warn
from unfold.model.model import Model
from unfold.model.parts import Source
from unfold.model.samples import values_near_start

_BELIEVED, _MATRICES = f"{DERIVED}believed/", f"{DERIVED}believed matrix/"
_PROBED = 8  # channels
_INVERSES = {
    "inv",
    "inverse",
    "pinv",
    "pinverse",
    "solve",
    "lstsq",
}  # words in the names of PyTorch's functions


def with_sent_beams(
    model: Model, truth: Chunk, believer: Model, believed: Arguments
) -> tuple[Model, Chunk]:
    """The model and chunk of the `truth`, in which beams follow the `believed` arguments."""
    carried = {_BELIEVED + name: x for name, x in believed.extras.items()}
    carried |= {_MATRICES + name: x for name, x in believed.matrices.items()}
    real, imagined = model.definition, believer.definition
    blocks = zip(real.constraints, imagined.constraints, strict=True)
    functions: dict[str, Any] = {
        name: getattr(real, name) and _sending(getattr(real, name), getattr(imagined, name))
        for name in ("objective", "metric", "reported_metric", "reported_resources")
    }
    constraints = tuple(x._replace(values=_sending(x.values, y.values)) for x, y in blocks)
    definition = real.changed(**functions, constraints=constraints)
    return replace(model, definition=definition), truth.with_extras(carried)


def _sending(on_truth: Callable[..., Any], on_belief: Callable[..., Any]) -> Callable[..., Any]:
    def function(args: Arguments, *resources: Any) -> Any:
        def carried(prefix: str) -> dict[str, Tensor]:
            return {
                k.removeprefix(prefix): x for k, x in args.extras.items() if k.startswith(prefix)
            }

        sent: list[Tensor] = []

        def keep(block: Callable[..., Tensor], *given: Any, **keys: Any) -> Tensor:
            sent.append(block(*given, **keys))
            return sent[-1]

        def send(block: Callable[..., Tensor], *given: Any, **keys: Any) -> Tensor:
            if not sent:
                raise InputError(
                    "With csi.beams, blocks.beams must be called alike on every channel. Choose "
                    "among its results with torch.where, and not with an if."
                )
            return sent.pop(0)

        with tapping(beams, keep):
            on_belief(args.replaced(extras=carried(_BELIEVED), **carried(_MATRICES)), *resources)
        with tapping(beams, send):
            return on_truth(args, *resources)

    return function


class _Watch(TorchFunctionMode):
    """Notes whether code calls `blocks.beams`, and whether it inverts a matrix besides."""

    calls_beams = inverts = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        words = getattr(func, "__name__", "").split("_")
        # A triangular solve only whitens, as in blocks.coupled.
        self.inverts |= not _INVERSES.isdisjoint(words) and "triangular" not in words
        return func(*args, **(kwargs or {}))

    def tap(self, block: Callable[..., Tensor], *given: Any, **keys: Any) -> Tensor:
        inverted = self.inverts
        result = block(*given, **keys)
        self.calls_beams, self.inverts = True, inverted
        return result


@torch.no_grad()
def require_kept_beams(model: Model, data: Source) -> None:
    """That there is something to keep. Beams from the user's own formula of H cannot be kept."""
    some = data[:_PROBED]
    model, values = model.for_data(some), values_near_start(model, len(some), some.device)
    args, watch = model.prepare(some).at(values).args, _Watch()
    resources = model.resources.update(args, None)
    metric = model.definition.reported_metric or model.metric
    with tapping(beams, watch.tap), watch:
        usual = metric(args, resources).nan_to_num()
        model.user_constraints(args, resources)
    # Beams are complex. Halving them shows whether the metric takes them from the resources.
    halved = {name: x / 2 if x.is_complex() else x for name, x in resources.items()}
    has_beams = not torch.equal(usual, metric(args, halved).nan_to_num())
    has_beams |= watch.calls_beams or any(x.form.is_complex for x in model.variables.values())
    if not (has_beams or model.moving_per("channel", "subcarrier")):
        raise InputError(
            f"csi.beams does not apply: the metric of {model.name} has no beams, or forms them "
            "from the true channel itself. Drop it."
        )
    if watch.inverts or not has_beams:
        cause = "inverts a matrix by itself" if watch.inverts else "has no complex variable"
        warn(
            f"{model.name} {cause}. Any precoder or receiver that it derives from H "
            "follows the true channel, whatever csi.beams says. For a precoder, use blocks.beams."
        )
