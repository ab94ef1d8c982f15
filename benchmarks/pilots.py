"""The gain that pilots keep. As a script: what training adds to the estimator, in some minutes."""

import tempfile
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from common import SEED, Run, feasible_metric, figures, munich, run_parts
from outcomes import quoted
from timing import print_table, table

import unfold
from unfold import CSI, Knowledge
from unfold.training import train_estimator

COUNT = 500
DOWNLINK, LINK = unfold.Precoding(4, 6, side=3), unfold.Capacity(4, 4, side=3)
METHODS, WITHOUT_ESTIMATE = ("unfolded", "nomp", "omp", "gp"), ("best_measured", "site")

warnings.filterwarnings("ignore", ".*no path")


def _users(count: int) -> unfold.Channels:
    return unfold.sample_channels(count, 7, SEED, users=4)


def _munich_users(links: unfold.Channels, count: int) -> unfold.Channels:
    """Each channel has four different ones of the links."""
    rng = np.random.default_rng(SEED)
    picked = links[torch.from_numpy(rng.random((count, len(links))).argsort(1)[:, :4].flatten())]
    owners = np.tile(np.arange(4).repeat(links.gains.shape[1]), (count, 1))
    directions, gains = picked.tx_directions.view(count, -1, 2), picked.gains.view(count, -1)
    return unfold.Channels.from_directions(None, directions, gains, path_user=owners)


def _rate(problem: Any, channels: Any, solver: str = "unfolded", **csi: Any) -> tuple[float, str]:
    """The mean rate, and any NMSE in dB."""
    known = Knowledge(csi=CSI("pilots", **csi)) if csi else None
    solution = unfold.solve(problem, channels, solver, knowledge=known)
    nmse = "" if solution.nmse is None else f" ({10 * solution.nmse.mean().log10():.1f})"
    return float(feasible_metric(solution).mean()), nmse


def _share(problem: Any, channels: Any) -> Any:
    """A cell: the share of the gain over upa that `unfolded` has with the true paths."""
    bottom, top = (_rate(problem, channels, solver)[0] for solver in ("upa", "unfolded"))

    def cell(solver: str = "unfolded", **csi: Any) -> str:
        rate, nmse = _rate(problem, channels, solver, **csi)
        return f"{(rate - bottom) / (top - bottom):.2f}{nmse}"

    return cell


def _milliseconds(run: Run, problem: Any, channels: Any, moves: int, snr_db: float) -> str:
    """For one channel, of the two best estimators."""
    plan, noise = unfold.plan_pilots(problem, moves), 10 ** (-snr_db / 10)
    layouts = ({side: x[k] for side, x in plan.items()} for k in range(moves))
    values = torch.stack([problem.channel_matrix(channels, each) for each in layouts], 1)
    pilots = unfold.Pilots(plan, values + noise**0.5 * torch.randn_like(values), noise)
    seconds = (run.timed(partial(unfold.estimate, pilots, name))[1] for name in METHODS[:2])
    return ", ".join(figures(1e3 * x / len(pilots)) for x in seconds)


def _estimators(run: Run) -> str:
    count = run.count(COUNT)
    scenes = {
        "Users, 7 paths": (DOWNLINK, _users(count), [(4, 0), (4, 10), (8, 10), (8, 30)]),
        "Users in Munich": (DOWNLINK, _munich_users(munich(), count), [(4, 10)]),
        "Users, rich scattering": (
            DOWNLINK,
            unfold.sample_bessel(count, 5, SEED, users=4),
            [(8, 10)],
        ),
        "One link, 6 paths": (LINK, unfold.sample_channels(count, 6, SEED), [(8, 10)]),
        "One link in Munich": (LINK, munich()[:count], [(4, 10)]),
    }
    rows = []
    for name, (problem, channels, radios) in scenes.items():
        cell = _share(problem, channels)
        for moves, snr_db in radios:
            radio = {"moves": moves, "pilot_snr_db": snr_db}
            cells = [cell(estimator=method, **radio) for method in METHODS]
            cells += [cell(solver, **radio) for solver in WITHOUT_ESTIMATE]
            times = _milliseconds(run, problem, channels[:256], moves, snr_db)
            rows.append([name, f"{moves}, {snr_db}", *cells, times])
    names = quoted((*METHODS, *WITHOUT_ESTIMATE))
    return table(["Channels", "Moves, dB", *names, "ms: `unfolded`, `nomp`"], rows)


def _radio(run: Run) -> str:
    """Rates with 8 moves at 10 dB, by where the beams come from."""
    flaws = {
        "`unfolded`": {},
        "with 30° of phase error": {"phase_error_deg": 30},
        "with 0.05 wavelengths of position error": {"position_error": 0.05},
    }
    cases = [(name, "unfolded", keys) for name, keys in flaws.items()] + [("`upa`", "upa", {})]
    beams, users = ("channel", "estimate", "pilots"), _users(run.count(COUNT))
    rows = [
        [name, *(f"{_rate(DOWNLINK, users, solver, beams=x, **keys)[0]:.2f}" for x in beams)]
        for name, solver, keys in cases
    ]
    return table(["`csi.beams`", *quoted(beams)], rows)


def tables(run: Run) -> tuple[str, str]:
    """The estimators, and a radio with flaws."""
    torch.manual_seed(SEED)
    return _estimators(run), _radio(run)


def training() -> None:
    """What learning adds, with 4 moves at 10 dB. Munich's links are split in two halves."""
    links, radio = munich(), {"moves": 4, "pilot_snr_db": 10}
    seen, unseen = _munich_users(links[::2], 1000), _munich_users(links[1::2], 1000)
    with tempfile.TemporaryDirectory() as folder:
        site = train_estimator(DOWNLINK, folder, channels=seen, csi=CSI("pilots", **radio))
        models = {"Untrained": "untrained", "Shipped": None, "Trained on in Munich": site}
        cells = _share(DOWNLINK, _users(1000)), _share(DOWNLINK, unseen)
        rows = [
            [name, *(x(checkpoint=path, **radio) for x in cells)] for name, path in models.items()
        ]
    print_table(["Estimator", "Users, 7 paths", "Other links in Munich"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    run_parts(training)
