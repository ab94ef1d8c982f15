"""Looks into a user's function, and runs it with some of its PyTorch calls replaced.

`survey` runs the function once and lists its calls. A call is known by its *site*: the place in the
code, and how often that place was passed before. `rewritten` runs the same code with a rule in the
place of each chosen call. Autograd and the compiler then see only the rewritten function.
"""

import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.channels.chunk import Arguments
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.parts import Function

_PYTORCH = str(Path(torch.__file__).parent)
_BRANCHES = ("bool", "item", "float", "int", "tolist", "nonzero", "allclose", "equal")
_LISTS = (list, tuple)
_TO_NUMPY = ("numpy", "array")


class Site(NamedTuple):
    """Names one call, in every run of a function."""

    name: str  # of the PyTorch function, without underscores around it
    code: Any
    instruction: int
    earlier: int  # calls from the same place


class Call(NamedTuple):
    """One call, and what PyTorch gave for it."""

    site: Site
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any

    def argument(self, place: int, *names: str) -> Any:
        """The one at this place or with one of these names, or None."""
        if place < len(self.args):
            return self.args[place]
        return next((self.kwargs[name] for name in names if name in self.kwargs), None)

    def axes(self) -> tuple[int, ...]:
        """Those that a reduction, such as a sum, was given."""
        axes = self.argument(1, "dim", "axis")
        return (axes,) if isinstance(axes, int) else tuple(axes or ())

    def inputs(self) -> list[Any]:
        """All arguments, with lists unpacked."""
        given = [*self.args, *self.kwargs.values()]
        return [x for each in given for x in (each if isinstance(each, _LISTS) else [each])]


Rule = Callable[[Call], Any]  # gives what the call is to return instead


class _Intercepting(TorchFunctionMode):
    """Hands each call with one of these `names`, or every call, to the `rule`."""

    def __init__(self, rule: Rule, names: Collection[str] | None = None) -> None:
        super().__init__()
        self.rule, self.names, self.passed = rule, names, Counter[Any]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").removeprefix("__").removesuffix("__")
        if self.names is not None and name not in self.names:
            return result
        frame: Any = sys._getframe(1)
        while frame.f_code.co_filename.startswith(_PYTORCH):
            frame = frame.f_back
        place = name, frame.f_code, frame.f_lasti
        self.passed[place] += 1
        return self.rule(
            Call(Site(*place, self.passed[place] - 1), func, args, kwargs or {}, result)
        )


def rewritten(function: Function, rules: Mapping[Site, Rule]) -> Function:
    """`function`, in which each of these sites returns what its rule gives."""
    if not rules:
        return function
    names = {site.name for site in rules}

    def apply_rule(call: Call) -> Any:
        return rules[call.site](call) if call.site in rules else call.result

    def with_rules(args: Arguments, resources: Resources) -> Tensor:
        with _Intercepting(apply_rule, names):
            return function(args, resources)

    return with_rules


class Survey(NamedTuple):
    """One run of a function. A tensor in it requires a gradient if it is smooth in a variable."""

    calls: list[Call]
    result: Tensor
    from_variables: frozenset[int] = frozenset()  # the ids of all that depend on one, smooth or not

    def slope_in(self, value: Tensor) -> Tensor:
        """The gradient of the summed result, in a tensor of this run that `varies`."""
        if not varies(self.result):
            return torch.zeros_like(value)
        ones = torch.ones_like(self.result)
        (slope,) = torch.autograd.grad(
            self.result, value, ones, retain_graph=True, allow_unused=True
        )
        return torch.zeros_like(value) if slope is None else slope


def functions_of(model: Model) -> list[Function]:
    """The objective, and then the values of each block of constraints."""
    return [model.definition.objective, *(block.values for block in model.definition.constraints)]


def with_leaves(args: Arguments, names: Collection[str]) -> Arguments:
    """A copy in which these variables require a gradient, and nothing else does."""
    with torch.inference_mode(False):
        positions = {
            name: x.detach().clone().requires_grad_(name in names)
            for name, x in args.positions.items()
        }
        extras = {name: x.detach().clone() for name, x in args.extras.items()}
    return args.replaced(positions=positions, extras=extras)


def survey(function: Function, args: Arguments, rule: Rule | None = None) -> Survey:
    """For `args` from `with_leaves`. A `rule` sees every call, and may change its result.

    Code that branches on its tensors may make other calls next time, so none of them is listed.
    The same holds if a variable goes through NumPy, where it cannot be followed.
    """
    calls: list[Call] = []

    def note(call: Call) -> Any:
        calls.append(call if rule is None else call._replace(result=rule(call)))
        return calls[-1].result

    with torch.inference_mode(False), torch.enable_grad(), _Intercepting(note):
        result = function(args, {})
    variables = args.positions.values()
    from_variables = _derived(calls, variables)
    if _leaves(calls, args.tensors(), _BRANCHES) or _leaves(calls, variables, _TO_NUMPY):
        calls = []
    return Survey(calls, result, frozenset(from_variables))


def _tensors_in(result: Any) -> list[Tensor]:
    results = result if isinstance(result, _LISTS) else [result]
    return [x for x in results if isinstance(x, Tensor)]


def _derived(calls: list[Call], sources: Iterable[Tensor]) -> set[int]:
    """The ids of the `sources`, and of all tensors that the calls make of them."""
    derived = set(map(id, sources))
    for call in calls:
        if not derived.isdisjoint(map(id, call.inputs())):
            written = call.args[:1] if call.site.name == "setitem" else ()
            derived.update(map(id, [*_tensors_in(call.result), *written]))
    return derived


def _leaves(calls: list[Call], sources: Iterable[Tensor], names: Collection[str]) -> bool:
    """Whether a call of these `names` takes what is made of the `sources` out of PyTorch."""
    exits = [x for x in calls if x.site.name in names and not _tensors_in(x.result)]
    derived = _derived(calls, sources) if exits else set()
    return any(id(each) in derived for call in exits for each in call.inputs())


def varies(value: Any) -> bool:
    """Whether this, from a survey, depends on a variable."""
    return isinstance(value, Tensor) and value.requires_grad
