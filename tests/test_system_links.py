"""How the commands turn and scale a system's links."""

import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfold
from unfold import blocks
from unfold.formats.records import save_data
from unfold.model.records import Records
from unfold.systems import SYSTEMS, Ris

EXAMPLES = Path(__file__).parents[1] / "examples"
QUIET = "solvers=[upa] figures=false progress_bar=false overwrite=true out=o"
MIRROR = "problem=ris problem.antennas=1 problem.users=1 problem.elements=64 problem.snr_db=0"


def metrics():
    return np.load("o/solutions/upa.npz")["metric"]


def mirror_links():
    """The direct link, which is blocked, the reflected one, and the feed. All have one path."""
    ahead, slanted = [0.0, 0.0], [0.5, 0.3]
    rx, tx = ([each] * 2 for each in ([ahead, ahead, slanted], [ahead, slanted, ahead]))
    return unfold.Channels.from_directions(rx, tx, [[0, 1j, 1j]] * 2, path_user=[[0, 1, 2]] * 2)


@dataclass(kw_only=True)
class Mirror(Ris):
    def sample(self, count, generator):
        return self.from_links(mirror_links()[torch.zeros(count).long()])


@dataclass
class Gain(unfold.System):
    """Its metric is the power at the origin, in dB."""

    gain_db: float = 0.0

    def variables(self):
        return {"share": unfold.Box(1, 0.5, 1)}

    def sample(self, count, generator):
        return blocks.draw_channels(count, 1, generator, gain_db=self.gain_db)

    def objective(self, x, data):
        power = blocks.power_of(blocks.channel_matrix(data))[:, 0, 0]
        return -10 * (power * x["share"][:, 0]).log10()


class CannotDraw(Gain):
    sample = unfold.System.sample


class OfMatrices(Gain):
    def from_links(self, channels):
        return {"H": blocks.channel_matrix(channels)}

    def sample(self, count, generator):
        return self.from_links(super().sample(count, generator))

    def objective(self, x, data):
        return -10 * (blocks.power_of(data["H"])[:, 0, 0] * x["share"][:, 0]).log10()


class Undeclared(Ris):
    surface_ends = None


@pytest.fixture
def mine(run, monkeypatch):
    """The keys that choose a class of this file."""
    monkeypatch.setitem(sys.modules, "own_links", sys.modules[__name__])
    Path("problem").mkdir()

    def keys(kind, **fields):
        lines = {"_target_": f"own_links.{kind.__name__}", **fields}
        Path("problem/mine.yaml").write_text("".join(f"{k}: {x}\n" for k, x in lines.items()))
        return "--config-dir . problem=mine"

    return keys


@pytest.mark.parametrize("source", ["drawn", "links.csv", "links.npz", "entries.npz"])
@pytest.mark.parametrize(
    ("keys", "gain"),
    [
        ("channels.tx.bearing_deg=40 channels.rx.downtilt_deg=25", 1),
        ("channels.tx.pattern=cosine channels.tx.bearing_deg=60", 4 * 0.5),
        ("channels.rx.pattern=tr38901", 10**0.8),
    ],
)
def test_a_mirror_keeps_its_gain_however_the_other_ends_face(run, mine, source, keys, gain):
    sizes = {"antennas": 1, "users": 1, "elements": 64, "snr_db": 0}
    write_mirrors()
    problem = f"{MIRROR} channels.file={source}"
    if source == "drawn":
        problem = f"{mine(Mirror, **sizes)} channels.count=2"
    run(f"evaluate {problem} {keys} hold=[phases] {QUIET}")
    np.testing.assert_allclose(metrics(), math.log2(1 + gain * 64**2 * 10**-2.3), rtol=1e-6)


def write_mirrors():
    for name in ("links.csv", "links.npz"):
        unfold.save_channels(name, mirror_links())
    save_data(Path("entries.npz"), Records.of(Ris(users=1).from_links(mirror_links())))


@pytest.mark.parametrize("file", ["links.csv", "links.npz", "entries.npz"])
@pytest.mark.parametrize("key", ["tx_panel=yz", "rx_panel=[0.3,0.2,0.1]"])
def test_a_mirror_keeps_its_gain_where_a_files_panels_differ(run, file, key):
    write_mirrors()
    with pytest.warns(UserWarning, match="lies in the file's xz plane"):
        run(f"evaluate {MIRROR} channels.file={file} channels.format.{key} hold=[phases] {QUIET}")
    np.testing.assert_allclose(metrics(), math.log2(1 + 64**2 * 10**-2.3), rtol=1e-6)


def test_a_surface_of_ones_own_stays_and_an_undeclared_one_is_named(run, mine):
    """A single antenna hears the same however it is turned."""
    own = f"--config-dir {EXAMPLES} problem=surface_link problem.antennas=1 channels.count=2"
    run(f"evaluate {own} hold=[phases] {QUIET}")
    usual = metrics()
    turns = "channels.tx.bearing_deg=50 channels.rx.bearing_deg=-20"
    run(f"evaluate {own} hold=[phases] {turns} {QUIET}")
    np.testing.assert_allclose(metrics(), usual)
    with pytest.warns(UserWarning, match=r"Undeclared\.surface_ends"):
        run(f"evaluate {mine(Undeclared, elements=4)} channels.count=2 {turns} {QUIET}")


def write_table(gain_db):
    link = Gain().sample(4, torch.Generator().manual_seed(1)).normalized()
    unfold.save_channels("h.csv", replace(link, gains=link.gains * 10 ** (gain_db / 20)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [Gain, OfMatrices])
@pytest.mark.parametrize(
    ("drawn_db", "keys", "expected_db"),
    [
        (-70, "", -80),
        (-70, "channels.normalize=true", 0),
        (0, "", 0),
        (0, "channels.normalize=false", -80),
    ],
)
def test_a_table_gets_the_scale_that_the_system_draws(run, mine, kind, drawn_db, keys, expected_db):
    write_table(-80)
    run(f"evaluate {mine(kind, gain_db=drawn_db)} channels.file=h.csv {keys} {QUIET}")
    np.testing.assert_allclose(metrics(), expected_db, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "drawn_db", "expected_db"),
    [(CannotDraw, 0, 0), (Gain, -10, 0), (Gain, -22, -80), (Gain, -140, -80)],
)
def test_a_doubtful_scale_names_the_key(run, mine, kind, drawn_db, expected_db):
    write_table(-80)
    with pytest.warns(UserWarning, match=r"channels\.normalize"):
        run(f"evaluate {mine(kind, gain_db=drawn_db)} channels.file=h.csv {QUIET}")
    np.testing.assert_allclose(metrics(), expected_db, atol=1e-4)


def test_training_and_an_estimate_get_the_files_gains_too(run, mine, monkeypatch):
    given = {}
    monkeypatch.setattr("unfold.training.train", lambda *_, **options: given.update(options))
    write_table(-80)
    run(f"train {mine(Gain, gain_db=-70)} channels.file=h.csv csi.file=h.csv out=o")
    for link in (given["channels"].as_given(), given["knowledge"].csi.estimate):
        np.testing.assert_allclose(link.link_powers(), 1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "links"),
    [("cell_free", 12), ("ris", 7), ("full_duplex", 2), ("sixdma", 4), ("coupling", None)],
)
def test_a_shipped_system_takes_a_table_at_unit_power(run, name, links):
    channels = unfold.sample_channels(2, 3, users=links)
    unfold.save_channels("h.csv", replace(channels, gains=1e-5 * channels.gains))
    run(f"evaluate problem={name} channels.file=h.csv {QUIET}")
    system = SYSTEMS[name]()
    expected = unfold.solve(system, system.from_links(unfold.load_channels("h.csv")), "upa")
    np.testing.assert_allclose(metrics(), expected.metric)


def test_normalize_says_that_it_leaves_a_problems_drawn_channels(run):
    alone = "problem.num_rx=1 problem.num_tx=1 problem.snr_db=0 channels.paths=1 channels.count=3"
    with pytest.warns(UserWarning, match="no effect on drawn channels"):
        run(f"evaluate problem=capacity {alone} channels.normalize=true {QUIET}")
    gains = unfold.sample_channels(3, 1).gains.numpy()[:, 0]
    np.testing.assert_allclose(metrics(), np.log2(1 + abs(gains) ** 2))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("problem=ris channels.normalize=maybe", "true or false"),
        ("problem=pinching channels.normalize=true", "has none"),
        ("problem=pinching channels.file=a.npz channels.angles=[90]", "Drop one"),
    ],
)
def test_a_key_that_cannot_apply_is_refused(run, keys, message):
    with pytest.raises(SystemExit, match=message):
        run(f"evaluate {keys} {QUIET}")
