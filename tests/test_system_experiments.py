"""Each shipped system has an experiment. Solving them all would take minutes."""

import pytest

from unfold.commands import evaluate
from unfold.evaluation.results import read_rows
from unfold.systems import SYSTEMS


@pytest.mark.parametrize("name", SYSTEMS)
def test_an_experiments_schemes_are_sound_and_differ(run, monkeypatch, name):
    """Building a comparison checks its fields, held variables and shared channels."""
    sweeps = []
    monkeypatch.setattr(evaluate, "run_sweep", lambda sweep, *_: sweeps.append(sweep) or [])
    run(f"evaluate experiment={name} channels.count=1 out=o")
    comparison = sweeps[0].build(sweeps[0].values[-1])
    assert type(comparison.shared.task) is SYSTEMS[name]
    assert len(set(map(str, sweeps[0].config["schemes"].values()))) == len(comparison.schemes) >= 4


def test_in_the_uplinks_experiment_each_restriction_costs_power(run, tmp_path):
    run("evaluate experiment=uplink_power channels.count=2 sweep.values=[2] figures=false out=o")
    power = {x["scheme"]: float(x["metric_mean"]) for x in read_rows(tmp_path / "o/sweep.csv")}
    assert power["Proposed"] < power["Discrete positions"] < power["Fixed antennas"]


def test_where_only_the_base_station_moves_every_user_is_held(run, monkeypatch):
    sweeps = []
    monkeypatch.setattr(evaluate, "run_sweep", lambda sweep, *_: sweeps.append(sweep) or [])
    run("evaluate experiment=mu_mimo problem.users=4 problem.antennas=8 channels.count=1 out=o")
    case = sweeps[0].build(0).schemes["Base station moves"].case
    assert list(case.held) == ["user0", "user1", "user2", "user3"]


def test_the_schedule_is_drawn_for_a_scheme_that_holds_variables(run, tmp_path):
    line = "evaluate problem=mu_mimo channels.count=1 backend=torch finish=false out=o"
    run(line, "schemes={Base station moves:{hold:[user*]}}")
    assert (tmp_path / "o/schedule.png").is_file()
