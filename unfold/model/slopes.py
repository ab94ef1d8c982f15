"""A model whose decisions have no gradient, for everything that steps in the other variables."""

from dataclasses import replace

from torch import Tensor

from unfold.channels.chunk import Arguments
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.parts import Function
from unfold.model.pooled import pooled_like


def without_slopes(model: Model) -> Model:
    """With a gradient of 0 in the decisions.

    sqrt(0) has an infinite gradient, which would spoil the steps in the other variables. And code
    that looks a decision up in a table has no gradient at all.
    """
    single, names = model.single, model.decisions()
    if not names:
        return model

    def fixing(function: Function) -> Function:
        def fixed(args: Arguments, resources: Resources) -> Tensor:
            detached = {name: args.positions[name].detach() for name in names}
            found = function(args.replaced(positions=args.positions | detached), resources)
            zero = 0 * args.positions[names[0]][:, 0, 0]  # autograd needs something to follow
            return found + (zero if found.ndim == 1 else zero[:, None])

        return fixed

    own = single.definition
    blocks = tuple(block._replace(values=fixing(block.values)) for block in own.constraints)
    findings = own.findings.within("without slopes", *names)
    definition = own.changed(objective=fixing(own.objective), constraints=blocks, findings=findings)
    return pooled_like(model, replace(single, definition=definition))
