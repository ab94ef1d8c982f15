"""Estimators, and the gain that pilots keep. Usage: pilots.py [part ...]"""

import tempfile
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from common import figures, munich, run
from timing import median_seconds, print_table

import unfold
from unfold import CSI, Knowledge
from unfold.pilots.estimators import as_channels
from unfold.training import train_estimator
from unfold.training.links import clustered_links

COUNT, SEED = 1000, 2026
DOWNLINK, LINK = unfold.Precoding(4, 6, side=3), unfold.Capacity(4, 4, side=3)
USERS = unfold.sample_channels(COUNT, 7, SEED, users=4)
METHODS = "unfolded", "nomp", "omp", "gp"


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
    return float(solution.metric.mean()), nmse


def _share(problem: Any, channels: Any) -> Any:
    """A cell: the share of the gain over upa that `unfolded` has with the true paths."""
    bottom, top = (_rate(problem, channels, solver)[0] for solver in ("upa", "unfolded"))

    def cell(solver: str = "unfolded", **csi: Any) -> str:
        rate, nmse = _rate(problem, channels, solver, **csi)
        return f"{(rate - bottom) / (top - bottom):.3f}{nmse}"

    return cell


def _pilots(problem: Any, channels: Any, moves: int, snr_db: float) -> unfold.Pilots:
    plan, noise = unfold.plan_pilots(problem, moves), 10 ** (-snr_db / 10)
    layouts = ({side: x[k] for side, x in plan.items()} for k in range(moves))
    values = torch.stack([problem.channel_matrix(channels, each) for each in layouts], 1)
    return unfold.Pilots(plan, values + noise**0.5 * torch.randn_like(values), noise)


def _milliseconds(pilots: unfold.Pilots) -> dict[str, float]:
    tasks = {name: partial(unfold.estimate, pilots, name) for name in METHODS[:2]}
    return {name: 1e3 * x / len(pilots) for name, x in median_seconds(tasks, 3).items()}


def estimators() -> None:
    """Shares with the NMSE in dB, and the time of the two best estimators."""
    clustered = as_channels(clustered_links(4 * COUNT, 6, 5, np.random.default_rng(SEED)), 4)
    scenes = {
        "Users, 7 paths": (DOWNLINK, USERS, [(4, 0), (4, 10), (8, 10), (8, 30)]),
        "Users, clusters": (DOWNLINK, clustered, [(4, 10)]),
        "Users in Munich": (DOWNLINK, _munich_users(munich(), COUNT), [(4, 10), (8, 10)]),
        "Users, rich scattering": (
            DOWNLINK,
            unfold.sample_bessel(COUNT, 5, SEED, users=4),
            [(8, 10)],
        ),
        "One link, 6 paths": (LINK, unfold.sample_channels(COUNT, 6, SEED), [(4, 10), (8, 10)]),
        "One link in Munich": (LINK, munich(), [(4, 10)]),
    }
    rows = []
    for name, (problem, channels, radios) in scenes.items():
        cell = _share(problem, channels)
        for moves, snr_db in radios:
            radio = {"moves": moves, "pilot_snr_db": snr_db}
            ours, pursuit = _milliseconds(_pilots(problem, channels[:256], moves, snr_db)).values()
            cells = [cell(estimator=method, **radio) for method in METHODS]
            cells += [cell(solver, **radio) for solver in ("best_measured", "site")]
            rows.append([name, f"{moves}, {snr_db}", *cells, f"{ours:.2f}, {ours / pursuit:.1f}"])
    names = (f"`{name}`" for name in (*METHODS, "best_measured", "site"))
    print_table(["Channels", "Moves, dB", *names, "ms, over `nomp`"], rows)


def growth() -> None:
    """Milliseconds for a channel against the number of moves, at 10 dB."""
    moves = 8, 32, 128, 512
    times = [_milliseconds(_pilots(DOWNLINK, USERS[:32], count, 10)) for count in moves]
    rows = [[f"`{name}`", *(figures(each[name]) for each in times)] for name in METHODS[:2]]
    print_table(["Moves", *map(str, moves)], rows)


def radio() -> None:
    """Rates with 8 moves at 10 dB, by where the beams come from."""
    flaws = {
        "`unfolded`": {},
        "with 30° of phase error": {"phase_error_deg": 30},
        "with 0.05 wavelengths of position error": {"position_error": 0.05},
    }
    runs = [(name, "unfolded", keys) for name, keys in flaws.items()] + [("`upa`", "upa", {})]
    beams = "channel", "estimate", "pilots"
    rows = [
        [name, *(f"{_rate(DOWNLINK, USERS, solver, beams=x, **keys)[0]:.2f}" for x in beams)]
        for name, solver, keys in runs
    ]
    print_table(["`csi.beams`", *(f"`{name}`" for name in beams)], rows)
    print(f"With known paths: {_rate(DOWNLINK, USERS)[0]:.2f}\n")


def training() -> None:
    """What learning adds, with 4 moves at 10 dB. Munich's links are split in two halves."""
    links, radio = munich(), {"moves": 4, "pilot_snr_db": 10}
    seen, unseen = _munich_users(links[::2], COUNT), _munich_users(links[1::2], COUNT)
    with tempfile.TemporaryDirectory() as folder:
        site = train_estimator(DOWNLINK, folder, channels=seen, csi=CSI("pilots", **radio))
        models = {"Untrained": "untrained", "Shipped": None, "Trained on in Munich": site}
        cells = _share(DOWNLINK, USERS), _share(DOWNLINK, unseen)
        rows = [
            [name, *(x(checkpoint=path, **radio) for x in cells)] for name, path in models.items()
        ]
    print_table(["Estimator", "Users, 7 paths", "Other links in Munich"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(SEED)
    warnings.filterwarnings("ignore", ".*no path")
    run(estimators, growth, radio, training)
