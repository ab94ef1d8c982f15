"""How large a program will be, told from its tape before the slow work on it begins."""

import math

from unfold.backends.compiler.matrices import MOST_DENSE_TERMS, MOST_SPARSE_TERMS
from unfold.backends.compiler.primitives import MOST_GRAPH_OPERATIONS, UnsupportedError
from unfold.backends.compiler.trace import Step, Tape
from unfold.errors import warn

_SLOW_OPERATIONS = 4_000_000  # from here on, compiling takes over ten seconds and a gigabyte


def require_moderate_size(owner: str, tape: Tape) -> None:
    """UnsupportedError for a tape that is too large to compile, and a warning for a slow one."""
    numbers = sum(map(_operations_in, tape.steps))
    size = f"about {numbers / 1e6:.0f} million operations for each channel"
    if numbers > MOST_GRAPH_OPERATIONS:
        raise UnsupportedError(f"its size, {size}")
    if numbers > _SLOW_OPERATIONS:
        warn(
            f"{owner} has {size}. Compiling takes up to a minute and 3 GB, and solving is slow. "
            "Fewer angles or antennas would help."
        )


def _operations_in(step: Step) -> int:
    """The real results, and each term of a matrix product that is small enough to write out.

    The gradient adds to this, and terms that are 0 drop out, so it is right to a factor of 3.
    """
    numbers = sum(math.prod(x.shape) * (1 + x.dtype.is_complex) for x in step.results)
    if step.operator.overloadpacket.__name__ not in ("mm", "bmm"):
        return numbers
    (product,), inner = step.results, step.arguments[0].shape[-1]
    largest = MOST_DENSE_TERMS if product.dtype.is_complex else MOST_SPARSE_TERMS
    if math.prod(product.shape[-2:]) * inner > largest:
        return numbers
    return numbers * inner * (4 if product.dtype.is_complex else 2)
