"""Looped products, slots that are used again, machine code, and a lone channel's lanes."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from test_compiler import assert_same_as_autograd, assert_written_out_as_autograd, problem_of
from test_system import DATA, Guaranteed

import unfold
from unfold.backends.compiled.engine import verified_routine
from unfold.backends.compiler.instructions import Header, Op
from unfold.backends.compiler.listing import segments_of
from unfold.backends.machine import native, translations
from unfold.systems import CellFree, MuMimo, Ris

USES = {
    "all": lambda product: product,
    "the diagonal": lambda product: product.diagonal(dim1=1, dim2=2),
    "a triangle": torch.tril,
    "a column": lambda product: product[:, :, -1],
    "the real part": lambda product: product.real,
}


def uneven_sum(values):
    return (values.flatten(1) * torch.arange(1.0, values[0].numel() + 1)).abs().sqrt().sum(1)


@settings(max_examples=12)
@given(st.integers(7, 11), st.integers(6, 9), st.sampled_from(list(USES)), st.booleans())
def test_any_part_of_a_looped_product_has_pytorchs_value_and_gradient(rows, cols, use, is_gram):
    def function(H):
        return uneven_sum(1 + USES[use](H @ (H.mH if is_gram else H[:, 1:].mT.sin())))

    assert_written_out_as_autograd(function, rows, cols)
    assert_same_as_autograd(problem_of(function, rows, cols))


@pytest.mark.parametrize("size", [11, 17])
def test_a_large_hermitian_matrix_is_factored_by_halves(size):
    def function(H):
        gram = H @ H.mH + torch.eye(size)
        solved, inverse = torch.linalg.solve(gram, H.flip(1)), torch.linalg.inv(gram)
        return uneven_sum(solved) + uneven_sum(inverse[:, 0]) + torch.linalg.slogdet(gram)[1]

    assert_written_out_as_autograd(function, size, size + 1)


def direction_of(system):
    model, data, _, _ = system.posed(system.sample(1, torch.Generator().manual_seed(0)))
    return verified_routine(model, model.prepare(data)).programs.direction


def test_a_program_does_not_grow_with_the_terms_of_its_products():
    small, large = (direction_of(MuMimo(antennas=8 * k, users=4 * k)) for k in (1, 2))
    assert Op.MATMUL in {x.operation for segment in segments_of(large) for x in segment}
    assert len(large) < 5 * len(small)  # the terms are eight times as many
    assert large[Header.SLOTS] < 5 * small[Header.SLOTS]


def test_a_product_that_is_cut_into_segments_gives_pytorchs_jumps():
    system = CellFree(access_points=2, antennas=5, users=8, paths=3)
    data, metrics = system.sample(4, torch.Generator().manual_seed(0)), []
    for backend in ("compiled", "torch"):
        solver = unfold.load_solver(system, backend=backend, finish=False)
        solver.placements, solver.steps = 1, 1
        metrics.append(solver.solve(system, data).metric)
    assert (metrics[0] - metrics[1]).abs().median() < 1e-3


@pytest.mark.parametrize(
    ("task", "data"),
    [
        (Guaranteed(least=6.0), DATA),
        (unfold.Precoding(3, 5), unfold.sample_channels(8, seed=1)),
    ],
    ids=["a system and its finish", "a problem"],
)
@pytest.mark.parametrize("most", [native.MOST_OPERATIONS, 300], ids=["whole", "in part"])
def test_machine_code_gives_the_bits_of_the_interpreter(task, data, most, monkeypatch):
    monkeypatch.setattr(native, "MOST_OPERATIONS", most)
    monkeypatch.setattr(native, "read_cached", lambda name: None)
    monkeypatch.setattr(native, "write_cached", lambda name, contents: None)
    monkeypatch.setattr(translations, "_RUNS_BEFORE_TRANSLATION", np.inf)
    monkeypatch.setattr(translations, "_translations", kept := {})
    interpreted = unfold.solve(task, data).variables
    assert not any(each.native for each in kept.values())
    with translations.translating_at_once():
        translated = unfold.solve(task, data).variables
    assert {bits for (_, bits), each in kept.items() if each.native} == {32, 64}
    torch.testing.assert_close(interpreted, translated, rtol=0, atol=0)


@pytest.mark.parametrize("points", [3, 10, 20])
def test_a_lone_channel_gets_the_result_that_it_gets_in_a_batch(points):
    system = Ris(elements=8)
    data = system.sample(3, torch.Generator().manual_seed(0))
    solver = unfold.load_solver(system, finish=False)
    solver.points = points
    alone = solver.solve(system, {name: link[2:] for name, link in data.items()})
    together = solver.solve(system, data)
    torch.testing.assert_close(alone.positions["bs"], together.positions["bs"][2:], rtol=0, atol=0)
