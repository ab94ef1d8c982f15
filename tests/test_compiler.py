import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold
from unfold import InputError, Link
from unfold.backends.compiled.engine import verified_routine
from unfold.backends.compiler.instructions import Op, Output
from unfold.backends.compiler.listing import segments_of
from unfold.backends.machine.routines import as_rows, routine_for
from unfold.backends.machine.verification import run_program
from unfold.channels.chunk import PlainArguments
from unfold.model.problem import model_of
from unfold.model.spreads import CONSTRAINT_SCALES, OBJECTIVE_SCALE

OBJECTIVES = runpy.run_path(Path(__file__).parents[1] / "examples/objectives.py")["OBJECTIVES"]


def problem_of(function, rows=3, cols=3):
    class Given(unfold.Problem):
        moving = ("tx",)

        def objective(self, link, resources):
            return function(link.H)

    return Given(rows, cols)


def assert_same_as_autograd(problem, tolerance=1e-7):
    generator, sizes = torch.Generator().manual_seed(0), (problem.num_rx, problem.num_tx)
    H = torch.randn(5, *sizes, dtype=torch.complex128, generator=generator).requires_grad_()
    points = torch.randn(5, sizes[1], 2, dtype=torch.float64, generator=generator).requires_grad_()
    value = problem.objective(Link(H, {"tx": points}, {}), {})
    slopes = torch.autograd.grad(value.sum(), [H, points], materialize_grads=True)
    link, state = Link(H.detach(), {"tx": points.detach()}, {}), np.empty((1, 0))
    routine = routine_for(model_of(problem), lambda: link.select(torch.tensor([0])))
    found = run_program(routine, routine.programs.finish, link, state, True)[:, Output.OBJECTIVE]
    assert found == pytest.approx(value.detach().numpy(), rel=tolerance, abs=1e-10)
    expected = np.hstack([as_rows(x) for x in slopes])
    found = run_program(routine, routine.programs.direction, link, state, True)[:, Output.SCORES :]
    assert found == pytest.approx(expected, abs=tolerance * (1 + abs(expected).max()))


def as_a_system(function, H):
    """The value [B] and the gradient of `function` at H, by a system's written-out program."""
    variables = {"H": unfold.Ball(H.shape[1:], 1.0)}
    members = {"variables": lambda _: variables, "objective": lambda _, x, data: function(x["H"])}
    model = type("Given", (unfold.System,), members)().posed({"row": torch.ones(1)}).model
    ones = torch.ones(len(H), 1, dtype=torch.float64)

    def link(values):
        numbers = torch.view_as_real(values).flatten(1, 2)
        one = ones[: len(values)]
        extras = {"data/row": one[:, 0], OBJECTIVE_SCALE: one[:, 0], CONSTRAINT_SCALES: one[:, :0]}
        return PlainArguments({"H": numbers}, extras)

    usual = torch.randn(H[:1].shape, dtype=H.dtype, generator=torch.Generator().manual_seed(0))
    routine = routine_for(model, lambda: link(usual))
    found = run_program(routine, routine.programs.direction, link(H), np.empty((1, 0)), True)
    return found[:, Output.OBJECTIVE], found[:, Output.SCORES :]


def assert_written_out_as_autograd(function, rows=3, cols=3, tolerance=1e-7):
    generator = torch.Generator().manual_seed(0)
    H = torch.randn(5, rows, cols, dtype=torch.complex128, generator=generator).requires_grad_()
    value = function(H)
    expected = as_rows(torch.autograd.grad(value.sum(), H)[0])
    found, slopes = as_a_system(function, H.detach())
    assert found == pytest.approx(value.detach().numpy(), rel=tolerance, abs=1e-10)
    assert slopes == pytest.approx(expected, abs=tolerance * (1 + abs(expected).max()))


def test_a_hermitian_matrix_is_factored_in_line_and_any_other_with_pivots():
    def operations(matrix):
        variables = {"H": unfold.Ball((3, 3), 1.0)}
        members = {
            "variables": lambda _: variables,
            "objective": lambda _, x, data: torch.linalg.slogdet(matrix(x["H"]))[1],
        }
        model, data, _, _ = type("Given", (unfold.System,), members)().posed({"a": torch.ones(1)})
        code = verified_routine(model, model.prepare(data)).programs.direction
        return {x.operation for segment in segments_of(code) for x in segment}

    assert Op.INVERSE not in operations(lambda H: 2 * positive(H) - H[:, :, :1] @ H[:, :, :1].mH)
    assert Op.INVERSE in operations(lambda H: H + torch.eye(3))
    assert Op.INVERSE in operations(lambda H: H.tril(-1) + H.tril(-1).mH)


@pytest.mark.parametrize("kind", OBJECTIVES, ids=lambda kind: kind.__name__)
def test_objectives_from_the_literature(kind, channels):
    assert_same_as_autograd(kind())
    compiled, defined = (
        unfold.Unfolded(2, 4, backend=backend, placements=1).solve(kind(), channels)
        for backend in ("compiled", "torch")
    )
    assert compiled.feasible.all()
    assert (compiled.metric - defined.metric).abs().median() < 0.01 * defined.metric.abs().mean()


def positive(x):
    return x @ x.mH + torch.eye(3)


def spread(values):
    return values[:, :, None].expand(-1, 3, 3) + 0j


# Each maps complex [B, 3, 3] to the same.
UNARY = [
    lambda x: torch.exp(1j * x.real) * x.imag,
    lambda x: torch.exp(x / (1 + x.abs())),
    lambda x: torch.polar(x.abs().log1p(), (x + 0.3j).angle().sin()),
    lambda x: torch.complex(x.real.relu(), x.imag.clamp(-0.4, 0.7)),
    lambda x: torch.where(x.real > 0.1, x.conj(), x.mT / 2),
    lambda x: torch.stack([x[:, 2], x[:, 0], x[:, :, 1]], 1),
    lambda x: torch.cat([x[:, 1:], x[:, :1].flip(2)], 1),
    lambda x: x - x.mean(1, keepdim=True) * spread(x.real.var(2).tanh()),
    lambda x: x * spread(x.imag.logsumexp(1).sigmoid()),
    lambda x: x.real.sort(2).values + 1j * x.imag.softmax(1),
    lambda x: x / (1 + spread(x.norm(dim=2))) + spread(x.real.min(1).values),
    lambda x: torch.linalg.inv(positive(x)),
    lambda x: torch.linalg.cholesky(positive(x)),
    lambda x: torch.cholesky_solve(x, torch.linalg.cholesky(positive(x))),
    lambda x: x * torch.linalg.det(x / (1 + x.abs()))[:, None, None],
    lambda x: x + torch.linalg.slogdet(positive(x))[1][:, None, None],
    lambda x: x + spread(torch.linalg.eigvalsh(positive(x)).sqrt()),
    lambda x: x + spread(torch.linalg.svdvals(positive(x)).log()),
]
BINARY = [
    torch.add,
    torch.mul,
    torch.matmul,
    lambda a, b: a / (1 + b.abs().square()),
    lambda a, b: torch.einsum("bij,bkj->bik", a, b.conj()),
    lambda a, b: torch.linalg.solve(positive(a), b),
]
expressions = st.recursive(
    st.just(lambda x: x),
    lambda inner: st.one_of(
        st.builds(lambda f, a: lambda x: f(a(x) + x / 2), st.sampled_from(UNARY), inner),
        st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), inner, inner),
    ),
    max_leaves=5,
)


@settings(max_examples=120)
@given(expressions)
def test_random_expressions_have_pytorchs_value_and_gradient(expression):
    weights = torch.arange(9.0).view(3, 3).cos() + 1j * torch.arange(9.0).view(3, 3).sin()
    assert_same_as_autograd(problem_of(lambda H: (expression(H) * weights).real.sum((1, 2))), 1e-6)


def branching(H):
    power = H.abs().square().sum((1, 2))
    return -power if power[0] > 1 else -2 * power


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (branching, "a branch"),
        (lambda H: H.abs().sum((1, 2)) * -float(H.detach().numpy().size > 0), "NumPy"),
        (lambda H: torch.special.i0(H.abs()).sum((1, 2)), "the operator i0"),
        (lambda H: ((H.real + 1e9) - 1e9).square().sum((1, 2)), "float32"),
    ],
)
def test_what_cannot_be_compiled_falls_back_and_names_the_line(function, cause, channels):
    problem, message = problem_of(function), rf"{cause}.*test_compiler\.py, line \d+"
    with pytest.warns(UserWarning, match=message) as caught:
        solution = unfold.solve(problem, channels[:2])
    assert len(caught) == 1
    assert torch.equal(solution.metric, unfold.solve(problem, channels[:2], backend="torch").metric)
    with pytest.raises(InputError, match=message):
        unfold.solve(problem, channels[:2], backend="compiled")


def test_a_changed_constant_is_never_stale(channels):
    weights = torch.ones(3, dtype=torch.float64)

    @dataclass
    class Weighted(unfold.Problem):
        offset: float = 0.0
        moving = ("tx",)

        def objective(self, link, resources):
            return self.offset - link.H.abs().square().sum(2) @ weights

    problem, solver = Weighted(3, 3), unfold.Unfolded(backend="compiled")
    for offset, weight in ((0, 1), (5, 1), (5, -2)):
        problem.offset, weights[0] = offset, weight
        solution = solver.solve(problem, channels)
        H = problem.channel_matrix(channels, solution.positions).numpy()
        assert solution.metric.numpy() == pytest.approx(
            (abs(H) ** 2).sum(2) @ weights.numpy() - offset
        )


@pytest.mark.parametrize("kind", [unfold.Capacity, unfold.Precoding, unfold.Latency])
def test_a_subclass_of_a_built_in_problem_compiles(kind, channels):
    class Mine(kind):
        def objective(self, link, resources):
            return super().objective(link, resources) + 1

    compiled, defined = (
        unfold.Unfolded(1, 2, backend=backend, placements=0).solve(Mine(5, 4), channels).objective
        for backend in ("compiled", "torch")
    )
    assert (compiled - defined).abs().median() < 1e-3
