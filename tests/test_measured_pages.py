"""How benchmarks/results.py words its tables, and puts them into the pages."""

import importlib
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import unfold
from unfold.errors import InputError

ROOT = Path(__file__).parents[1]
PAGE = "Above ±\n<!-- a -->\nold\n<!-- end -->\nBetween\n<!-- a b -->\n<!-- end -->\nBelow\n"


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


def test_only_the_text_between_the_named_markers_is_replaced(benchmark):
    replaced, table = benchmark("markers").replaced, r"| \1 | µs |"
    once = replaced(PAGE, "a", table)
    assert once == PAGE.replace("old", f"\n{table}\n")
    assert replaced(once, "a", table) == once
    assert replaced(once, "a b", "new") == once.replace("a b -->\n", "a b -->\n\nnew\n\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Nothing\n", "stands 0 times"),
        (PAGE + PAGE, "stands 2 times"),
        ("<!-- a -->\nProse\n", "is not <!-- end -->"),
        (PAGE.replace("old\n<!-- end -->", "old"), "is not <!-- end -->"),
    ],
)
def test_a_page_with_wrong_markers_is_named_and_left_alone(benchmark, tmp_path, text, message):
    page = tmp_path / "page.md"
    page.write_text(text, "utf-8")
    with pytest.raises(InputError, match=f"In page.md.*{message}"):
        benchmark("markers").fill(page, {"a": "new"})
    assert page.read_text("utf-8") == text


def test_writers_at_the_same_time_lose_nothing(benchmark, tmp_path):
    page, names, fill = (
        tmp_path / "page.md",
        [f"t{k}" for k in range(24)],
        benchmark("markers").fill,
    )
    page.write_text("".join(f"<!-- {name} -->\n<!-- end -->\n" for name in names))
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: fill(page, {name: name}), names))
    assert re.findall(r"^t\d+$", page.read_text(), re.M) == names


def test_the_page_has_a_marker_for_each_table_and_no_other(benchmark):
    results = benchmark("results")
    markers = {marker for section in results.SECTIONS.values() for marker in section.markers}
    wanted = {x for x in markers if results.page_of(x) == results.RESULTS} | {"machine", "end"}
    assert set(re.findall("<!-- (.*) -->", results.RESULTS.read_text("utf-8"))) == wanted


@pytest.mark.parametrize("is_quick", [False, True])
def test_a_section_writes_both_pages_unless_it_is_quick(benchmark, tmp_path, monkeypatch, is_quick):
    results, markers = benchmark("results"), {"RESULTS": "link", "README": "headline link"}
    for name, marker in markers.items():
        monkeypatch.setattr(results, name, tmp_path / name)
        text = f"<!-- machine -->\n<!-- end -->\n<!-- {marker} -->\n<!-- end -->\n"
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(benchmark("link"), "solvers", lambda run: ("long", "short"))
    monkeypatch.setattr(sys, "argv", ["results.py", "--here", "link", *["--quick"] * is_quick])
    results.main()
    page, readme = ((tmp_path / name).read_text("utf-8") for name in markers)
    assert ["long" in page, "- Machine" in page, "short" in readme] == [not is_quick] * 3


def test_times_of_two_machines_are_never_mixed(benchmark, monkeypatch):
    results, measured = benchmark("results"), []
    monkeypatch.setattr(results, "machine", lambda: "An abacus; AVX2")
    monkeypatch.setattr(results, "succeeds", lambda name, _: measured.append(name) or True)
    monkeypatch.setattr(sys, "argv", ["results.py", "link"])
    with pytest.raises(SystemExit, match="another machine"):
        results.main()
    monkeypatch.setattr(sys, "argv", ["results.py"])
    results.main()
    assert measured == list(results.SECTIONS)


def test_infeasible_results_are_marked_and_left_out(benchmark):
    outcomes = benchmark("outcomes")

    def power(values, feasible):
        return outcomes.Outcome(unfold.MinPower(), torch.tensor(values), torch.tensor(feasible), 3)

    found = {
        "unfolded": power([1.0, 2.0, 9.0], [True] * 3),
        "close": power([2.0, 3.0, 10.0], [True] * 3),
        "lucky": power([3.0, 4.0, -50.0], [True, True, False]),  # the lowest mean, on easy channels
        "broken": power([0.0] * 3, [False] * 3),
    }
    assert found["lucky"].cell() == "3.50, 66% (1,000)"
    assert found["broken"].value() == "none feasible"
    assert found["unfolded"].lead_over(found["lucky"]) == "+2.00 ± 0.00, 66%"
    assert outcomes.lead(found) == "+1.00 ± 0.00 over `close`"
