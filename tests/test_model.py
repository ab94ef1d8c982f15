"""What the one model record promises: to checkpoints, to released programs, and to new parts."""

import ast
import json
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import pytest
import torch

import unfold
from unfold import Band, Group, Knowledge
from unfold.backends import closing
from unfold.backends.compiled.engine import verified_routine
from unfold.backends.compiler.listing import listing
from unfold.evaluation import evaluate
from unfold.formats.checkpoints import read_checkpoint
from unfold.model.scoring import score, start_positions
from unfold.solvers.checkpoint import save_checkpoint
from unfold.systems import Ris

PACKAGE, DATA = Path(unfold.__file__).parent, Path(__file__).parent / "data"
RIS = Ris(antennas=3, users=2, elements=4, paths=3)
RIS_DATA = RIS.sample(4, torch.Generator().manual_seed(1))
# Each line may import from those below it, as in docs/development.md.
LAYERS = """commands training evaluation solvers backends network finish reformulation
knowledge systems blocks problems model sets formats channels geometry kernels""".split()  # noqa: SIM905


def test_imports_point_one_way():
    upward = []
    for place, layer in enumerate(LAYERS):
        for file in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("unfold"):
                    targets = node.module.split(".")[1:2] or [x.name for x in node.names]
                    upward += [(file.name, x) for x in targets if x in LAYERS[:place]]
    assert upward == []


def test_the_record_is_frozen():
    with pytest.raises(FrozenInstanceError):
        RIS.posed(RIS_DATA).model.held = frozenset({"bs"})


@pytest.mark.parametrize("task", [unfold.Capacity(), RIS, unfold.Panel(2, 2)], ids=type)
def test_the_public_members_of_the_last_release_are_there(task):
    released = json.loads((DATA / "released-members.json").read_text())
    (names,) = (x for kind, x in released.items() if isinstance(task, getattr(unfold, kind)))
    assert [name for name in names if not hasattr(task, name)] == []


def rewritten(tmp_path, change):
    """A general model in a new file, after `change(contents)`."""
    path = tmp_path / "model.ckpt"
    save_checkpoint(path, unfold.load_solver(RIS, DATA / "format-3.ckpt"), RIS, {}, 0)
    contents = read_checkpoint(path)
    change(contents)
    torch.save(contents, path)
    return unfold.load_solver(RIS, path)


def without_names(contents):
    del contents["architecture"], contents["features"]


def with_a_later_set(contents):
    """As a later release would write it: one more feature, and not at the end."""
    contents["features"].insert(10, "is choice")
    for name, x in contents["state_dict"].items():
        if name.endswith("input_weight"):
            contents["state_dict"][name] = torch.cat([x[:10], torch.ones_like(x[:1]), x[10:]])


@pytest.mark.parametrize("change", [without_names, with_a_later_set])
def test_a_checkpoint_is_read_by_the_names_of_its_features(change, tmp_path):
    model, data, _, _ = RIS.posed(RIS_DATA)
    ours, theirs = (
        solver.refiner(model, model.prepare(data))
        for solver in (unfold.load_solver(RIS, DATA / "format-3.ckpt"), rewritten(tmp_path, change))
    )
    torch.testing.assert_close(theirs, ours)


@pytest.mark.parametrize("key", ["architecture", "features"])
def test_a_part_of_a_later_release_asks_for_an_upgrade(key, tmp_path):
    def change(contents):
        contents[key] = "transformer" if key == "architecture" else [*contents[key], "weather"]

    with pytest.raises(unfold.InputError, match="Upgrade"):
        rewritten(tmp_path, change)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_closing_layer_follows_either_backend(backend, channels, monkeypatch):
    def back_to_the_start(engine, run, reached):
        start = start_positions(engine.model, engine.chunk)
        return replace(reached, positions=start, score=score(engine.model, engine.chunk, start))

    monkeypatch.setattr(closing, "CLOSING_LAYERS", (*closing.CLOSING_LAYERS, back_to_the_start))
    problem = unfold.Capacity(3, 3)
    found = unfold.solve(problem, channels[:2], backend=backend)
    assert torch.equal(found.rx_positions[0], problem.start_layouts()["rx"])


def test_a_listing_shows_the_gradient_of_a_sine():
    class Sine(unfold.System):
        def variables(self):
            return {"x": unfold.Box(1, 0, 1)}

        def objective(self, x, data):
            return x["x"][:, 0].sin()

    model, data, _, _ = Sine().posed({"unused": torch.ones(1)})
    text = listing(verified_routine(model, model.prepare(data)).programs.direction)
    assert "variables from s0" in text
    assert "= sin(s0)" in text
    assert "= cos(s0)" in text


class BetterOfTwo(unfold.LayoutSolver):
    """The start, or for each side that may move its mirror image."""

    def place(self, problem, link_at, start):
        mirrored = {k: x if problem.reaches().get(k) == 0 else -x for k, x in start.items()}
        first, second = (problem.best_metric(link_at(x)) for x in (start, mirrored))
        wins = (problem.quality(second) > problem.quality(first))[:, None, None]
        return {side: mirrored[side].where(wins, x) for side, x in start.items()}


@pytest.mark.parametrize("hold", [None, ["rx"]])
@pytest.mark.parametrize("members", [1, 2])
def test_a_solver_of_ones_own_sees_groups_and_held_sides(members, hold, channels):
    problem, known = unfold.Capacity(3, 3), Knowledge(Group(members))
    start = problem.start_layouts()
    mirrored = {side: x if side in (hold or ()) else -x for side, x in start.items()}
    both = [unfold.solve(problem, channels, "fpa", hold=x).metric for x in (start, mirrored)]
    means = torch.stack(both).view(2, -1, members).mean(2)
    assert 0 < means.argmax(0).sum() < means.shape[1]  # each wins somewhere
    found = BetterOfTwo().solve(problem, channels, knowledge=known, hold=hold)
    torch.testing.assert_close(found.metric.view(-1, members).mean(1), means.amax(0))


class Boastful(unfold.PlanarArray):
    def solve(self, *args, **options):
        solution = super().solve(*args, **options)
        return replace(solution, metric=solution.metric + 1)


@pytest.mark.parametrize("hold", [None, ["phases"]])
@pytest.mark.parametrize(
    "known", [Knowledge(), Knowledge(Group(2), band=Band(3, 1e7))], ids=["alone", "pooled"]
)
def test_a_comparison_scores_a_systems_variables_itself(known, hold):
    solvers = {"honest": unfold.PlanarArray(), "boastful": Boastful()}
    rows = evaluate(RIS, RIS_DATA, solvers, knowledge=known, hold=hold, progress_bar=False)
    own = solvers["honest"].solve(RIS, RIS_DATA, knowledge=known, hold=hold)
    for row in rows:
        assert row["metric_mean"] == pytest.approx(float(own.metric.mean()), rel=1e-9)
        assert row["feasible_share"] == 1


def test_a_group_cannot_keep_to_several_starts(channels):
    own = unfold.solve(unfold.Capacity(3, 3), channels[:4]).positions
    groups = torch.tensor([5.0, 2, 5, 2])
    data = channels[:4].with_groups(groups)
    with pytest.raises(unfold.InputError, match="share 'rx'"):
        unfold.solve(unfold.Capacity(3, 3), data, hold={"rx": own["rx"]})
    with pytest.raises(unfold.InputError, match="count a reach"):
        unfold.solve(unfold.Capacity(3, 3, reach=0.1), data, "pso", start=own)
    with pytest.warns(UserWarning, match="first channel is used"):
        unfold.solve(unfold.Capacity(3, 3), data, start=own)
    common = own["rx"][[0, 1, 0, 1]]
    found = unfold.solve(unfold.Capacity(3, 3), data, hold={"rx": common})
    torch.testing.assert_close(found.rx_positions, common)
