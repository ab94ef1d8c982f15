"""Any function of one scenario as a compiled program. Twin of `Engine.tabulated`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from unfold.backends.compiler.instructions import Header, Output
from unfold.backends.compiler.programs import program_for_table
from unfold.backends.machine.points import PointsJob, run_at_points
from unfold.backends.machine.routines import as_rows
from unfold.backends.machine.translations import fastest_form
from unfold.channels.chunk import Arguments, Positions
from unfold.kernels.threads import share_out


class CompiledTable:
    """A function that the compiler cannot take is an UnsupportedError."""

    def __init__(self, function: Callable[[Arguments], Tensor], like: Arguments) -> None:
        self.built = program_for_table(function, like)

    def __call__(self, args: Arguments, tries: Positions) -> Tensor:
        shape = next(iter(tries.values())).shape[:2]
        program = fastest_form(self.built.programs.value, 64, shape.numel())
        every = [
            tries.get(name, x[:, None]).expand(*shape, -1, -1) for name, x in args.positions.items()
        ]
        points = as_rows(torch.cat([x.flatten(2) for x in every], 2).flatten(0, 1))
        columns = [as_rows(args.extras[entry.name]) for entry in self.built.extras]
        data = np.hstack([np.empty((shape[0], 0)), *columns])
        outputs = np.empty((len(points), Output.SCORES + program[Header.STATES]))
        share_out(run_at_points, PointsJob(program, points, data, shape[1], outputs), len(points))
        return torch.from_numpy(outputs[:, Output.SCORES :]).unflatten(0, shape)
