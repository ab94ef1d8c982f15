"""The penalty iteration, the paper's Algorithm 1, under any step rule."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor

from unfold.channels.chunk import Arguments, Chunk, Positions, take
from unfold.geometry.region import Region
from unfold.model.derivatives import Resources
from unfold.model.model import Model
from unfold.model.scoring import is_feasible, residual, score, shown_metric
from unfold.solvers.outcome import Outcome
from unfold.solvers.penalty.constraints import Augmented, restored
from unfold.solvers.solution import History
from unfold.tensors import concatenate


@dataclass(eq=False)
class Iterate:
    """The variables of the channels that are still running. A step rule updates them in place."""

    chunk: Chunk
    r: Positions
    z: Positions
    resources: Resources | None = None
    memory: dict[str, Tensor] = field(default_factory=dict)  # the rule's own, each [B, ...]

    def select(self, rows: Tensor) -> "Iterate":
        """The channels with these indices."""
        resources = None if self.resources is None else take(self.resources, rows)
        layouts = take(self.r, rows), take(self.z, rows)
        return Iterate(self.chunk.select(rows), *layouts, resources, take(self.memory, rows))

    def open_variable(self, model: Model, name: str) -> tuple[Any, Any, Resources]:
        """For moving one variable in place: its subproblem, the forward pass, and an updated X."""
        self.r[name] = self.r[name].clone()
        forward, subproblem = self.chunk.at(self.r), model.subproblem(name)
        resources = subproblem.resources.update(forward.args, self.resources)
        if subproblem is model:
            self.resources = resources
        if not model.constrained:
            return subproblem, forward, resources
        augmented = Augmented(subproblem, model)
        terms = augmented.next_terms(forward, resources, self.memory)
        return augmented, forward, resources | terms


class StepRule(Protocol):
    """How the subproblems of min f(r, X) + rho |r - z|^2 are worked on."""

    max_iterations: int
    may_leave_its_path: bool  # to meet the constraints at the end

    def move(self, iterate: Iterate, iteration: int) -> None:
        """P1-a: update X and r."""

    def project(self, z: Tensor, r: Tensor, domain: Region) -> Tensor:
        """P1-b: one variable's next z."""

    def has_finished(self, iterate: Iterate, iteration: int) -> Tensor:
        """Which channels stop now, [B]."""

    def final_layout(self, r: Tensor, domain: Region) -> Tensor:
        """One variable's feasible answer."""


def run_penalty_method(
    model: Model, chunk: Chunk, rule: StepRule, start: Positions, history: bool
) -> Outcome:
    """Alternate P1-a and P1-b from `start`, dropping each channel as it finishes."""
    iterate = Iterate(chunk, dict(start), dict(start))
    r, z = ({name: layouts.clone() for name, layouts in start.items()} for _ in range(2))
    running = torch.arange(len(chunk), device=chunk.device)
    iterations, finished = torch.zeros_like(running), running < 0
    course, left = [(start, start)], []
    for iteration in range(rule.max_iterations):
        rule.move(iterate, iteration)
        for name in model.moving:
            domain = iterate.chunk.domains[name]
            iterate.z[name] = rule.project(iterate.z[name], iterate.r[name], domain)
            r[name][running], z[name][running] = iterate.r[name], iterate.z[name]
        if history:
            course.append(({s: r[s].clone() for s in r}, {s: z[s].clone() for s in z}))
        iterations[running] += 1
        finished[running] = stops = rule.has_finished(iterate, iteration)
        if stops.all() or iteration == rule.max_iterations - 1:
            left.append((running, iterate.resources))
            break
        if stops.any():
            stopped, continuing = stops.nonzero()[:, 0], (~stops).nonzero()[:, 0]
            left.append((running[stopped], iterate.resources and take(iterate.resources, stopped)))
            iterate, running = iterate.select(continuing), running[continuing]
    order, warm = (concatenate(list(parts)) for parts in zip(*left, strict=True))
    positions = {s: rule.final_layout(r[s], domain) for s, domain in chunk.domains.items()}
    if model.constrained and rule.may_leave_its_path:
        positions = restored(model, chunk, positions)
    result = score(model, chunk, positions, warm and take(warm, order.argsort()))
    return Outcome(
        positions,
        result,
        is_feasible(chunk, positions),
        residual(r, z),
        iterations,
        finished,
        trace_history(model, chunk, course) if history else None,
        _without_gradient(model, chunk.at(positions).args, result.resources),
    )


def _without_gradient(model: Model, args: Arguments, resources: Resources) -> Tensor:
    """The channels [B] in which no matrix has a finite gradient, and so no step was possible."""
    slopes = model.single.partials(*model.separated(args, resources)).tensors()
    finite = torch.stack([x.isfinite().flatten(1).all(1) for x in slopes]).all(0)
    return ~finite.view(len(args.ones()), -1).any(1)


def trace_history(model: Model, chunk: Chunk, course: list[tuple[Positions, Positions]]) -> History:
    """The History of a list of (r, z)."""
    metrics = [shown_metric(model, chunk, r) for r, _ in course]
    return History(torch.stack(metrics, 1), torch.stack([residual(r, z) for r, z in course], 1))
