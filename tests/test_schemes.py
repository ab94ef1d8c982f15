"""Schemes: each is the plain solve that it describes, on the channels that all share."""

import csv
import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import unfold
from unfold import CSI, Group, InputError, Knowledge
from unfold.backends.machine.translations import _is_eager
from unfold.commands.arguments import prepared, typed_label
from unfold.evaluation import evaluate, scoring
from unfold.evaluation.results import file_names, read_rows, write_rows
from unfold.evaluation.summary import warn_of_idle_settings
from unfold.model.task import held_values

PROBLEM = unfold.Capacity(2, 3)
CHANNELS = unfold.sample_channels(12)
SMALL = "evaluate problem.num_rx=2 problem.num_tx=3 channels.count=12 figures=false out=o"


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def metric(problem=PROBLEM, solver="unfolded", **keys):
    return unfold.solve(problem, CHANNELS, solver, **keys).metric.numpy()


@pytest.fixture(scope="module")
def plain():
    return {
        "MA (proposed)": metric(solver="unfolded_search", effort=0.1),
        "Sender, only": metric(hold=["rx"]),
        "Büro 1/2": metric(replace(PROBLEM, side=1.0)),
        "Errors": metric(knowledge=Knowledge(csi=CSI(angle_error_deg=9))),
        "Short": unfold.Classical(max_iterations=2).solve(PROBLEM, CHANNELS).metric.numpy(),
        "Fixed": metric(solver="fpa"),
    }


def assert_are(rows, plain):
    assert [row["scheme"] for row in rows] == list(plain)
    assert [row["solver"] for row in rows][::4] == ["unfolded_search", "classical"]
    for row, values in zip(rows, plain.values(), strict=True):
        gains = values - plain["Fixed"]
        assert float(row["feasible_mean"]) == pytest.approx(values.mean())
        assert float(row["gain_mean"]) == pytest.approx(gains.mean())
        assert float(row["gain_ci95"]) == pytest.approx(stats.t.ppf(0.975, 11) * stats.sem(gains))


def test_typed_schemes_are_the_plain_solves(run, tmp_path, plain):
    schemes = (
        "schemes={MA (proposed):{solver:unfolded_search,effort:0.1},'Sender, only':{hold:[rx]}, "
        "Büro 1/2: {problem:{side:1.0}},Errors:{csi.angle_error_deg:9},"
        "Short:{solver:classical,classical:{max_iterations:2}},Fixed:{solver:fpa,backend:torch}}"
    )
    run(SMALL, schemes, "reference=Fixed")
    assert_are(rows_of(tmp_path / "o/summary.csv"), plain)
    saved = np.load(tmp_path / "o/solutions/Büro 1_2.npz")
    assert np.abs(saved["tx_positions"]).max() <= 0.5 + 1e-9
    assert "MA (proposed):" in (tmp_path / "o/evaluate.yaml").read_text("utf-8")


def test_schemes_in_python_are_the_plain_solves(plain):
    schemes = {
        "MA (proposed)": {"solver": "unfolded_search", "effort": 0.1},
        "Sender, only": {"hold": ["rx"]},
        "Büro 1/2": {"problem": {"side": 1.0}},
        "Errors": {"knowledge": Knowledge(csi=CSI(angle_error_deg=9))},
        "Short": {"solver": unfold.Classical(max_iterations=2)},
        "Fixed": {"solver": "fpa"},
    }
    rows = evaluate(PROBLEM, CHANNELS, schemes=schemes, reference="Fixed", progress_bar=False)
    assert_are(rows, plain)


def test_a_scheme_adds_to_the_shared_hold_and_start():
    start = unfold.solve(PROBLEM, CHANNELS, "pso")
    schemes = {"One": {}, "Both": {"hold": ["tx"]}}
    one, both = evaluate(PROBLEM, CHANNELS, schemes=schemes, hold=["rx"], start=start)
    assert one["metric_mean"] == pytest.approx(metric(hold=["rx"], start=start).mean())
    assert both["metric_mean"] == pytest.approx(float(start.metric.mean()))


def test_a_scheme_may_fix_the_swept_key_or_drop_the_pilots(run, tmp_path):
    line = f"{SMALL} csi.kind=pilots csi.estimator=omp sweep.key=csi.moves sweep.values=[2,3]"
    run(line, "schemes={Pilots:{},Three:{csi:{moves:3}},Known:{csi:{kind:instantaneous}}}")
    table = rows_of(tmp_path / "o/sweep.csv")
    two, three, known = np.array([float(x["metric_mean"]) for x in table]).reshape(2, 3).T
    assert two[0] != two[1] == three[0] == three[1]
    assert known == pytest.approx(metric().mean())


def test_a_setting_that_changes_nothing_gets_a_warning(run):
    with pytest.warns(UserWarning, match="'A' and 'B' have the same results"):
        evaluate(PROBLEM, CHANNELS, schemes={"A": {}, "B": {"csi": {"robust": True}}})
    with pytest.warns(UserWarning, match="effort changes no result"):
        run(f"{SMALL} solvers=[fpa] sweep.key=effort sweep.values=[1,2]")
    with pytest.raises(SystemExit, match="takes no reference"):
        run("evaluate redraw=o reference=fpa")


def test_a_typed_key_that_no_solver_takes_gets_a_warning(run):
    schemes = "schemes={A:{},B:{solver:pso,particles:2}}"
    with pytest.warns(UserWarning, match="has no effect on the solvers") as said:
        run(f"{SMALL} {schemes} effort=4 seed=1 sca.tolerance=1 pso.particles=3 pso.iterations=1")
    assert [str(x.message).split()[0] for x in said] == ["effort", "sca.tolerance", "pso.particles"]


def test_a_reference_that_does_not_apply_and_schemes_in_the_place_of_solvers():
    with pytest.warns(UserWarning, match="'B' does not apply, so there are no gains"):
        evaluate(PROBLEM, CHANNELS, schemes={"A": {}, "B": {"solver": "flexible"}}, reference="B")
    with pytest.raises(InputError, match="dictionaries in schemes"):
        evaluate(PROBLEM, CHANNELS, {"A": {}})


@pytest.mark.parametrize("column", ["metric_mean", "feasible_mean"])
def test_redraw_warns_if_only_one_of_two_equal_columns_was_edited(run, tmp_path, column):
    run(f"{SMALL} solvers=[fpa]")
    rows = read_rows(tmp_path / "o/summary.csv")
    write_rows(tmp_path / "o/summary.csv", [row | {column: 1000 * row[column]} for row in rows])
    with pytest.warns(UserWarning, match="Edit both alike"):
        run("evaluate redraw=o")


def test_a_typed_value_of_the_swept_key_gets_a_warning(run):
    with pytest.warns(UserWarning, match="problem.num_rx is swept"):
        run(f"{SMALL} solvers=[fpa] sweep.key=antennas sweep.values=[2]")


def test_an_unattainable_channel_does_not_make_schemes_look_the_same(recwarn):
    row = {"solver": "upa", "key": "problem.side", "metric_mean": np.inf}
    means = [("A", 1, 3.0), ("B", 1, 4.0), ("A", 2, 5.0), ("B", 2, 6.0)]
    warn_of_idle_settings(
        [row | {"scheme": s, "value": v, "feasible_mean": x} for s, v, x in means]
    )
    assert not recwarn.list


@pytest.mark.parametrize("solver", [unfold.Alternating(), unfold.PlanarArray()])
def test_a_baseline_gets_its_machine_code_before_it_is_timed(monkeypatch, solver):
    monkeypatch.setattr(scoring, "_TRANSLATED_CHANNELS", 8)
    is_eager = []
    monkeypatch.setattr(scoring.Case, "solve", lambda *_: is_eager.append(_is_eager.get()))
    scoring.Case(PROBLEM, CHANNELS).warm_up(solver)
    assert set(is_eager) == {True}


def test_a_star_holds_all_names_that_begin_alike():
    names = ["bs", "user0", "user1"]
    assert held_values({"user0": 1, "user*": 2}, names) == {"user0": 1, "user1": 2}
    with pytest.raises(InputError, match="variable to hold"):
        held_values(["relay*"], names)


def test_a_statistical_scheme_drops_beams_from_the_commands_estimate():
    radio = CSI(kind="pilots", moves=4, beams="estimate")
    assert radio.changed(kind="statistical") == CSI(kind="statistical")
    with pytest.raises(InputError, match="needs an estimate"):
        radio.changed(kind="statistical", beams="estimate")


def test_perfect_knowledge_and_a_random_layout_ignore_the_commands_errors():
    schemes = {"Perfect": {"csi": {"kind": "instantaneous"}}, "Random": {"solver": "random"}}
    rows = evaluate(PROBLEM, CHANNELS, schemes=schemes, knowledge=Knowledge(csi=CSI(gain_error=1)))
    expected = [metric(solver=name).mean() for name in ("unfolded", "random")]
    assert [row["metric_mean"] for row in rows] == pytest.approx(expected)


def test_a_random_layout_pays_for_no_move_under_a_constraint():
    known = Knowledge(csi=CSI("pilots", move_share=0.05, pilot_share=0.01))
    found = unfold.solve(unfold.ISAC(), CHANNELS[:2], "random", knowledge=known)
    assert found.data_share.tolist() == [0.99, 0.99]


def test_gains_between_groups_of_two_sizes_count_their_common_blocks():
    schemes = {"Pairs": {"group": {"size": 2}}, "Triples": {"group": {"size": 3}}}
    row = evaluate(PROBLEM, CHANNELS, schemes=schemes, reference="Triples")[0]
    pairs, triples = (metric(knowledge=Knowledge(Group(size))) for size in (2, 3))
    blocks = (pairs - triples).reshape(2, 6).mean(1)
    assert row["gain_ci95"] == pytest.approx(stats.t.ppf(0.975, 1) * stats.sem(blocks))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("schemes={A:{solver:upa,effort:2}}", "Scheme 'A': With upa, there is no key 'effort'"),
        ("schemes={A:{solver:pso,adam:{steps:2}}}", "no key 'adam'"),
        ("schemes={A:{solvr:upa}}", "Did you mean 'solver'"),
        ("schemes={A:upa}", "Give a dictionary"),
        ("schemes=[upa]", "must map labels"),
        ("schemes={A:{},A:{solver:upa}}", "Two schemes have the label 'A'"),
        ("schemes={a:{},A:{solver:upa}}", "would name the same file"),
        ("schemes={A:{hold:[bs]}}", "Scheme 'A': Unknown variable to hold"),
        ("schemes={A:{problem:{sid:1}}}", "Did you mean 'side'"),
        ("schemes={A:{csi:{knd:pilots}}}", "Did you mean 'kind'"),
        ("schemes={A:{problem:{_target_:unfold.Latency}}}", "Schemes share an axis"),
        ("schemes={Fixed:{solver:upa}} reference=Fixd", "Did you mean 'Fixed'"),
        ("schemes={A:{}} solvers=[upa]", "not both"),
        ("plot.xlabel=SNR", "for the axis of a sweep"),
        ("plot.yscale=db", "Choose from: linear, log"),
        ("problem=ris schemes={A:{problem:{near_far:9}}}", "the channels are others"),
    ],
)
def test_a_slip_is_refused_before_anything_is_written(run, tmp_path, keys, message):
    with pytest.raises(SystemExit, match=message):
        run(f"evaluate channels.count=2 out=o {keys}")
    assert not (tmp_path / "o").exists()


@dataclass
class Scaled(unfold.System):
    limit: float = 1.0
    spread: float = 1.0

    def variables(self):
        return {"p": unfold.Box(1, 0, self.limit)}

    def sample(self, count, generator):
        return {"g": self.spread * torch.rand(count, generator=generator, dtype=torch.float64)}

    def objective(self, x, data):
        return -x["p"][:, 0] * data["g"]


def test_a_field_that_shapes_the_data_gets_a_warning_in_python():
    data, schemes = {"g": torch.ones(2)}, {"A": {"solver": "upa", "problem": {"spread": 2.0}}}
    with pytest.warns(UserWarning, match="change what Scaled draws"):
        evaluate(Scaled(), data, schemes=schemes)
    with pytest.raises(InputError, match="not both"):
        evaluate(Scaled(), data, {"upa": unfold.PlanarArray()}, schemes=schemes)


def test_a_sweep_of_schemes_resumes_and_notices_a_change_in_one(run, tmp_path, monkeypatch):
    (tmp_path / "problem").mkdir()
    (tmp_path / "problem/mine.yaml").write_text(f"_target_: {__name__}.Scaled\nspread: 1.0\n")
    line = "evaluate --config-dir . problem=mine channels.count=4 figures=false out=o"
    line += " sweep.key=problem.spread schemes={A:{solver:upa},B:{solver:upa,problem:{limit:3}}}"
    run(f"{line} sweep.values=[1] plot.xlabel=Spread")
    first = rows_of(tmp_path / "o/sweep.csv")
    run(f"{line} sweep.values=[1,2] plot.ylabel=Gain")
    rows = rows_of(tmp_path / "o/sweep.csv")
    means = np.array([float(row["metric_mean"]) for row in rows])
    assert rows[:2] == first and means / means[0] == pytest.approx([1, 3, 2, 6], rel=1e-4)
    assert json.loads((tmp_path / "o/plot.json").read_text()) == {
        "xlabel": "Spread",
        "ylabel": "Gain",
    }
    with pytest.raises(SystemExit, match=r"schemes\.B\.problem\.limit=3, not 4"):
        run(f"{line.replace('limit:3', 'limit:4')} sweep.values=[1,2]")
    usual = Scaled.objective
    monkeypatch.setattr(Scaled, "objective", lambda s, x, d: s.limit * usual(s, x, d))
    with pytest.raises(SystemExit, match="before the objective of Scaled changed"):
        run(f"{line} sweep.values=[1,2,3]")


def test_what_is_typed_replaces_an_experiments_schemes(run, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(
        "# @package _global_\nschemes: {8: {solver: upa}, Line: {solver: fpa}}\nreference: 8\n"
        "sweep: {key: problem.snr_db, values: [0]}\nplot: {xlabel: SNR}\n"
    )
    line = f"{SMALL} --config-dir . experiment=mine overwrite=true"
    run(f"{line} sweep.key=problem.side sweep.values=[2]")
    assert not (tmp_path / "o/plot.json").exists()  # the side is not called SNR
    for typed, labels, reference in (
        ("", ["8", "Line"], "8"),
        ("solvers=[fpa]", ["fpa"], ""),
        ("schemes={New:{solver:fpa}}", ["New"], ""),
    ):
        run(f"{line} sweep.key=null {typed}")
        rows = rows_of(tmp_path / "o/summary.csv")
        assert ([x["scheme"] for x in rows], rows[0]["reference"]) == (labels, reference)


@given(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="'\\"), min_size=1))
def test_any_quoted_label_comes_back_as_typed_and_names_a_file(label):
    override = prepared([f"schemes={{'{label}':{{hold:{{a:'}}'}}}}}}"])[1]
    key, _, rest = override.removeprefix("+schemes={").partition(":")
    assert (typed_label(key), rest) == (label, "{hold:{a:'}'}}}")
    (name,) = file_names([label]).values()
    assert not set(name) & set('/\\:*?"<>|') and name[0] != "." and len(name.encode()) <= 240
