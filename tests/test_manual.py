"""The snippets, links and headline figures of the README and the docs."""

import re
import runpy
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import unfold
from unfold.commands import evaluate, train

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# Appended to each command, since a later value replaces an earlier one.
BRIEF = {
    "train.py": "trainer.max_steps=1 trainer.validation_channels=2 data.varied_scenarios=0 "
    "data.given_scenarios=1 data.channels=4 trainer.progress_bar=false",
    "evaluate.py": "channels.count=2 figures=false pso.iterations=2 sca.max_iterations=1 "
    "adam.steps=2 classical.max_iterations=2 mdd.max_iterations=2",
}
FEWER_CHANNELS = "draw_channels(40,", "draw_channels(2,"  # in the README's example


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    words = [shlex.split(line, comments=True) for line in lines]
    return [each[1:] for each in words if each[:1] == ["python"] and each[1].endswith(".py")]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or commands(page)],
    ids=lambda x: x.name,
)
def test_the_snippets_run(page, tmp_path, monkeypatch):
    for folder, copy in (("examples", "examples"), ("examples", "mine"), ("checkpoints",) * 2):
        shutil.copytree(ROOT / folder, tmp_path / copy)
    shutil.copytree(ROOT / "tests/data", tmp_path / "tests/data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = {"__name__": "manual"}
    for snippet in blocks(page, "python"):
        code = compile(snippet.replace(*FEWER_CHANNELS), page.name, "exec")
        if find_spec("sionna") or not snippet.startswith("# Needs Sionna"):
            exec(code, names)
    for script, *arguments in commands(page):
        if re.search("hydra/launcher|trainer.devices", " ".join(arguments)):
            # test_cluster.py starts such processes. Here the keys only have to exist.
            arguments = ["--cfg", "job", *(x.split(",")[0] for x in arguments if x != "-m")]
        if "experiment=capacity_side" in arguments:
            arguments += ["sweep.values=[2]", "selection.budget=0"]
        if "experiment=pinching" in arguments:
            arguments += ["sweep.values=[90]", "effort=0.1", "alternating.max_iterations=1"]
        if page.name == "gallery.md" and script == "evaluate.py":
            arguments += ["finish=false"]  # test_pins.py finishes each of these systems
        last = ["data.varied_scenarios=1"] * ("problem.decisions=true" in arguments)
        brief = BRIEF.get(script, "").split()
        if any(x.startswith("pilots.file=") for x in arguments):
            brief.remove("channels.count=2")
        if "sweep.key=csi.moves" in arguments:
            arguments += ["sweep.values=[3]"]
        monkeypatch.setattr(sys, "argv", [script, *arguments, *brief, *last])
        if script in BRIEF:
            (train if script == "train.py" else evaluate).main()
        elif script.startswith("examples/"):
            runpy.run_path(script, run_name="__main__")
        else:  # a benchmark takes minutes
            assert (ROOT / script).is_file()


@every_page
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", x.lower().replace(" ", "-")) for x in headings]


@pytest.mark.parametrize("solver", ["fpa", "upa", "classical", "unfolded", "unfolded_search"])
def test_the_shipped_models_reach_the_readmes_table(solver):
    row = re.search(rf"^\| `{solver}` \|(.*)", PAGES[0].read_text("utf-8"), re.M)[1].split("|")
    problems = unfold.Capacity(), unfold.Precoding(), unfold.Latency()
    for problem, stated in zip(problems, row, strict=False):
        metric = unfold.solve(problem, unfold.sample_channels(200), solver).metric
        reached = metric.quantile(0.5) if problem.quality_name else metric.mean()
        assert reached == pytest.approx(float(stated), rel=0.003)
