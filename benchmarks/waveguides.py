"""Pinching antennas, against a closed-form rule and two grid searches. Usage: waveguides.py

The references are written in NumPy from the system's fields, and share no code with the solvers.
Lengths are in wavelengths. A layout is [waveguides, antennas], counted from the feed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from common import figures, run_parts, with_interval
from timing import print_table, timed

import unfold
from unfold.systems import Pinching

CASES = {
    "2 x 4, 2 users (default)": Pinching(),
    "1 x 16, 1 user": Pinching(waveguides=1, antennas=16, users=1),
    "1 x 16, 1 user, no loss": Pinching(waveguides=1, antennas=16, users=1, loss_db_per_m=0.0),
    "1 x 8, 1 user": Pinching(waveguides=1, antennas=8, users=1),
    "2 x 8, 3 users": Pinching(antennas=8, users=3),
    "4 x 4, 4 users, 40 m": Pinching(waveguides=4, users=4, length_m=40.0),
}
PITCH = 0.05
_FINE = np.linspace(-PITCH, PITCH, 41)  # about the best point of the grid
_MOST_SWEEPS, _LEAST_GAIN = 30, 1e-4  # in bit/s/Hz
_BEAM_ITERATIONS = 100
_RULE_PITCH = 1e-3


class Hall:
    """One channel of a `system`, with the `users` [K, 2] in metres. Noise and power are 1."""

    def __init__(self, system: Pinching, users: Any) -> None:
        self.system, unit = system, system.wavelength_m
        self.length, self.loss_db = system.length_m / unit, system.loss_db_per_m * unit
        self.along = users[:, :1] / unit + self.length / 2
        across = users[:, 1] - np.array(system.offsets_m())[:, None]
        self.aside = np.hypot(across, system.height_m)[:, :, None] / unit
        self.order, self.grid = users[:, 1].argsort(), np.arange(0, self.length, PITCH)

    @cached_property
    def tables(self) -> list[Any]:
        """The `gains` of each waveguide on the grid."""
        return [self.gains(guide, self.grid) for guide in range(self.system.waveguides)]

    def gains(self, guide: int, places: Any) -> Any:
        """[K, places], from the feed through one antenna to each user."""
        system, air = self.system, np.hypot(places - self.along, self.aside[guide])
        size = 10 ** ((system.snr_db - self.loss_db * places) / 20) / (4 * np.pi * air)
        return size * np.exp(-2j * np.pi * (air + system.index * places)) / system.antennas**0.5

    def matrix(self, layout: Any) -> Any:
        """H [K, waveguides]."""
        return np.stack([self.gains(k, x).sum(1) for k, x in enumerate(layout)], 1)


def sum_rate(received: Any, noise: Any = 1.0) -> Any:
    """From what each user receives of each stream, [K, K, ...]."""
    powers = received.real**2 + received.imag**2
    total = powers.sum(1) + noise
    return np.log2(total / (total - np.einsum("kk...->k...", powers))).sum(0)


def closed_form(hall: Hall) -> float:
    """One user: neighbours whose phases agree, centred where a lone antenna is strongest.

    Without loss that is above the user, as in Ding, Schober and Poor (arXiv 2412.02376).
    """
    count, spacing = hall.system.antennas, hall.system.min_distance
    centre = hall.grid[abs(hall.tables[0][0]).argmax()]
    near = centre + np.arange(-3 * count, 3 * count, _RULE_PITCH)
    near = near[(near >= 0) & (near <= hall.length)]
    turns = -np.unwrap(np.angle(hall.gains(0, near)[0])) / (2 * np.pi)
    aligned: list[float] = []
    for place in np.interp(np.arange(turns[0], turns[-1]), turns, near):
        if not aligned or place - aligned[-1] >= spacing:
            aligned.append(place)
    layout = sorted(aligned, key=lambda place: abs(place - centre))[:count]
    return float(sum_rate(hall.matrix(np.array([layout]))))


def wmmse(H: Any, W: Any) -> Any:
    """Better beams than W, at the power 1 (Shi, Razaviyayn, Luo and He, 2011)."""
    for _ in range(_BEAM_ITERATIONS):
        received = H @ W
        own, total = received.diagonal(), (abs(received) ** 2).sum(1) + 1
        filters, weights = own / total, total / (total - abs(own) ** 2)
        loads = weights * abs(filters) ** 2
        covariance = (H.conj().T * loads) @ H + loads.sum() * np.eye(H.shape[1])
        W = np.linalg.solve(covariance, H.conj().T * (weights * filters))
        W = W / np.linalg.norm(W)
    return W


def with_fixed_beams(H: Any, W: Any, guide: int) -> Callable[[Any], Any]:
    """The sum rate for each of some columns [K, P] in place of that of `guide`."""
    rest = H @ W - np.outer(H[:, guide], W[guide])
    return lambda columns: sum_rate(rest[:, :, None] + columns[:, None] * W[guide, :, None])


def with_following_beams(H: Any, W: Any, guide: int) -> Callable[[Any], Any]:
    """The same for W = H^H (H H^H + K I)^-1 X at a fixed X, by a rank-one update of the inverse."""
    X, rest, users = _targets(H, W), np.delete(H, guide, 1), len(H)
    inverse = np.linalg.inv(rest @ rest.conj().T + users * np.eye(users))

    def rates(columns: Any) -> Any:
        left = inverse @ columns
        right = X.T @ left.conj() / (1 + (columns.conj() * left).real.sum(0))
        solved = (inverse @ X)[:, :, None] - left[:, None] * right
        received = X[:, :, None] - users * solved
        return sum_rate(received, (solved.conj() * received).real.sum((0, 1)))

    return rates


def _ridged(H: Any) -> Any:
    return H @ H.conj().T + len(H) * np.eye(len(H))


def _targets(H: Any, W: Any) -> Any:
    return _ridged(H) @ np.linalg.pinv(H.conj().T) @ W


def _beams(H: Any, X: Any) -> Any:
    W = H.conj().T @ np.linalg.solve(_ridged(H), X)
    return W / np.linalg.norm(W)


def _swept(hall: Hall, layout: Any, W: Any, follows: bool, tunes: bool) -> tuple[float, Any]:
    """The sum rate and the beams, once sweeps over `layout`, which they change, gain no more.

    Each antenna in turn takes the best free point of its whole line. Meanwhile the beams stay, or
    it is X that stays, and they follow. After each waveguide, WMMSE `tunes` them.
    """
    spacing, rate = hall.system.min_distance, 0.0
    H = hall.matrix(layout)
    for _ in range(_MOST_SWEEPS):
        for guide, places in enumerate(layout):
            X = _targets(H, W)
            rates = (with_following_beams if follows else with_fixed_beams)(H, W, guide)
            for antenna in range(len(places)):
                others = np.delete(places, antenna)
                rest = hall.gains(guide, others).sum(1, keepdims=True)
                coarse = _best_free(hall.grid, rates(rest + hall.tables[guide]), others, spacing)
                fine = np.sort(np.append(coarse + _FINE, places[antenna])).clip(0, hall.length)
                found = rates(rest + hall.gains(guide, fine))
                places[antenna] = _best_free(fine, found, others, spacing)
            H = hall.matrix(layout)
            W = _beams(H, X) if follows else W
            W = wmmse(H, W) if tunes else W
        before, rate = rate, float(sum_rate(H @ W))
        if rate - before < _LEAST_GAIN:
            break
    return rate, W


def _even_layout(hall: Hall) -> Any:
    count = hall.system.antennas
    return np.tile(hall.length * (np.arange(count) + 0.5) / count, (hall.system.waveguides, 1))


def _layout_above_users(hall: Hall) -> Any:
    """Each waveguide's antennas in a row above one user, with both taken in the order of y."""
    system = hall.system
    served = (np.arange(system.waveguides) + 0.5) * system.users / system.waveguides
    centres = hall.along[hall.order[served.astype(int)]]
    row = 2 * system.min_distance * np.arange(system.antennas)
    return (centres - row[-1] / 2).clip(0, hall.length - row[-1]) + row


def plain_grid(hall: Hall) -> float:
    """From an even layout, antennas and beams by turns."""
    layout = _even_layout(hall)
    W = _beams(hall.matrix(layout), np.eye(hall.system.users))
    return _swept(hall, layout, W, follows=False, tunes=True)[0]


def strong_grid(hall: Hall) -> float:
    """The better of two starts, with beams that follow.

    They are regularised zero-forcing at first, since WMMSE drops users for good on a poor layout.
    """
    rates = []
    for layout in (_even_layout(hall), _layout_above_users(hall)):
        W = _beams(hall.matrix(layout), np.eye(hall.system.users))
        W = _swept(hall, layout, W, follows=True, tunes=False)[1]
        rates.append(_swept(hall, layout, W, follows=True, tunes=True)[0])
    return max(rates)


def _best_free(places: Any, rates: Any, others: Any, spacing: float) -> float:
    """`places` are in rising order."""
    firsts = np.searchsorted(places, others - spacing, "right")
    for first, end in zip(firsts, np.searchsorted(places, others + spacing), strict=True):
        rates[first:end] = -np.inf
    return float(places[rates.argmax()])


def references(system: Pinching) -> dict[str, Callable[[Hall], float] | None]:
    """Those that apply. With one waveguide and one user there are no beams to choose."""
    is_single = system.waveguides == system.users == 1
    return {
        "Closed form": closed_form if is_single else None,
        "Plain grid": plain_grid,
        "Strong grid": None if is_single else strong_grid,
    }


def rates_of(reference: Callable[[Hall], float], system: Pinching, data: Any) -> Any:
    return np.array([reference(Hall(system, users)) for users in data["users"].numpy()])


def _solvers(system: Pinching) -> dict[str, Any]:
    network, plain = unfold.load_solver(system), unfold.load_solver(system)
    plain.architecture = replace(plain.architecture, scans=False)
    return {
        "unfolded": network,
        "Search, no scans": unfold.UnfoldedSearch(plain),
        "Search": unfold.UnfoldedSearch(network),
    }


def _cells(system: Pinching, data: Any) -> dict[str, str]:
    found = {
        name: timed(partial(rates_of, reference, system, data))
        for name, reference in references(system).items()
        if reference
    }
    best = max((rates for rates, _ in found.values()), key=np.mean)
    for name, solver in _solvers(system).items():
        solver.solve(system, data)  # compiles
        solution, seconds = timed(partial(solver.solve, system, data))
        found[name] = solution.metric.numpy(), seconds
    cells = dict.fromkeys(references(system), "")
    for name, (rates, seconds) in found.items():
        cells[name] = f"{rates.mean():.3f} ({figures(1e3 * seconds / len(rates))})"
    lead = torch.from_numpy(found["Search"][0] - best)
    return cells | {"Lead over the best reference": with_interval(lead, 4)}


def gaps(count: int = 16, seed: int = 2026) -> None:
    """The mean sum rate, and ms a channel."""
    rows = {
        name: _cells(system, system.sample(count, torch.Generator().manual_seed(seed)))
        for name, system in CASES.items()
    }
    header = ["Guides x pinches", *next(iter(rows.values()))]
    print_table(header, [[name, *row.values()] for name, row in rows.items()])


if __name__ == "__main__":
    run_parts(gaps)
