"""What each step of an estimator's training works on: pilots, and the field that they come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.geometry.layouts import half_wavelength_line
from unfold.geometry.panel import Panel
from unfold.knowledge.radio import planned_layouts, probe_layouts, random_layouts, sounded
from unfold.knowledge.settings import CSI
from unfold.model.parts import Source
from unfold.model.task import posed
from unfold.pilots.ends import observed
from unfold.pilots.plan import planned
from unfold.pilots.soundings import Measured
from unfold.training.families import seed_from
from unfold.training.links import mixed_links
from unfold.training.scenarios import Sampler, Scenarios
from unfold.training.settings import DataSettings

_TRAINING, _RADIO = 5, 6  # streams of random numbers, besides those of `Scenarios`
_RADIOS = 400  # different ones in a run, since planning takes longer than a step
_FAR_ENDS = {"user": 0.62, "array": 0.28, "line": 0.1}
_SHAPES = {1.0: 0.84, 0.5: 0.08, 0.0: 0.08}  # a panel's height over its width
_LARGEST_PAIR = 4.0  # side of two arrays that both move, beyond which a step takes too long
_PILOT_SNR_DB = (-5.0, 40.0)
_NOISE_DOUBT_DB = 0.7  # a radio knows its noise only roughly
_ROOMY_GAP = 0.6  # wavelengths. Antennas that fit at this distance can still be planned freely
_NMSE_LAYOUTS = 12  # layouts


@dataclass(eq=False)
class Example:
    """Some links' `pilots`, and their `truth` without noise at other positions.

    Its NMSE is the mean over `channels` equal runs of links, as in a table of results.
    """

    pilots: Measured
    truth: Measured
    channels: int

    def to(self, device: torch.device) -> "Example":
        pilots, truth = (
            Measured(*(x.to(device) for x in each)) for each in (self.pilots, self.truth)
        )
        return Example(pilots, truth, self.channels)


class Examples:
    """Those of one run. A given one is the task with its own radio, `csi`.

    On synthetic channels a varied one has a radio and links of any kind. With a user's `channels`
    or `sampler` it is the task with other moves and SNR.
    """

    def __init__(
        self,
        problem: Any,
        settings: DataSettings,
        seed: int,
        csi: CSI,
        channels: Source | None,
        sampler: Sampler | None,
    ) -> None:
        self.problem, self.settings, self.seed, self.csi = problem, settings, seed, csi
        self._is_synthetic = channels is None and sampler is None
        each_step = settings.given_scenarios + settings.varied_scenarios * (not self._is_synthetic)
        given = replace(settings, given_scenarios=max(each_step, 1), varied_scenarios=0)
        self._tasks = Scenarios(problem, given, seed, channels, None, sampler)
        self.held_out = self._tasks.held_out

    def training(self, step: int, rank: int = 0) -> list[Example]:
        """The examples of one step in one process."""
        rng, settings = np.random.default_rng([self.seed, _TRAINING, step, rank]), self.settings
        radios = [self.csi] * settings.given_scenarios
        if self._is_synthetic:
            varied = [self._synthetic(rng) for _ in range(settings.varied_scenarios)]
        else:
            varied, radios = (
                [],
                radios + [self._other(rng) for _ in range(settings.varied_scenarios)],
            )
        tasks = self._tasks.training(step, rank) if radios else []
        for task, csi in zip(tasks, radios, strict=True):
            varied += self._of_task(task.channels, replace(csi, seed=task.seed))
        return varied

    def validation(self, count: int) -> list[Example]:
        """Of up to `count` channels of the task as given that training never sees."""
        return self._of_task(self.held_out_channels(count), self.csi)

    def held_out_channels(self, count: int) -> Source:
        """Those of `validation`."""
        return self._tasks.validation(count).channels

    def _of_task(self, channels: Source, csi: CSI) -> list[Example]:
        model, data, _, _ = posed(self.problem, channels)
        pilots = sounded(model, data, csi, planned_layouts(model, csi, None))
        truths = observed(model, data, probe_layouts(model, None))
        return [Example(pilots[name], truths[name], len(data)) for name in pilots]

    def _other(self, rng: np.random.Generator) -> CSI:
        """Its SNR is within 10 dB of the given one, unless the settings have a range."""
        near = self.csi.pilot_snr_db - 10, self.csi.pilot_snr_db + 10
        low, high = self.settings.snr_db or near
        snr_db = rng.uniform(low, high)
        return replace(
            self.csi, moves=round(_middling(rng, self.settings.moves)), pilot_snr_db=snr_db
        )

    def _synthetic(self, rng: np.random.Generator) -> Example:
        settings = self.settings
        at, probes = _radio(settings, np.random.default_rng([_RADIO, int(rng.integers(_RADIOS))]))
        has_two_ends = at[0].shape[2] > 1  # such a link takes about three times as long
        count = math.ceil(settings.channels / (3 if has_two_ends else 1))
        paths = mixed_links(count, round(_middling(rng, settings.paths)), rng)
        low, high = settings.snr_db or _PILOT_SNR_DB
        noise = 10 ** (-(low + (high - low) * rng.beta(1.5, 2.9)) / 10)  # by default most near 5 dB
        silent = paths.directions.new_zeros(count)
        clean, truth = (Measured(paths.field(*x), *x, silent) for x in (at, probes))
        pilots = clean.with_noise(
            noise, torch.from_numpy(rng.normal(size=(*clean.values.shape, 2)))
        )
        misjudged = 10 ** (_NOISE_DOUBT_DB / 10 * rng.normal())
        return Example(pilots._replace(noise=misjudged * pilots.noise), truth, channels=1)


def _middling(rng: np.random.Generator, ends: Sequence[float]) -> float:
    """Between the `ends`, and most often near their geometric mean."""
    return math.exp(rng.uniform(math.log(ends[0]), math.log(ends[1]), 2).mean())


def _one_of(rng: np.random.Generator, shares: dict[Any, float]) -> Any:
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]


def _radio(
    settings: DataSettings, rng: np.random.Generator
) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """The rx and tx positions of its pilots, and of its probes."""
    far_end, moves = _one_of(rng, _FAR_ENDS), round(_middling(rng, settings.moves))

    def array() -> tuple[Tensor, Tensor]:
        side, antennas = _middling(rng, settings.side), _middling(rng, settings.antennas)
        if far_end == "array":
            side, antennas = min(side, _LARGEST_PAIR), 0.8 * antennas
        panel = Panel(side, side * _one_of(rng, _SHAPES))
        room = math.prod(math.floor(x / _ROOMY_GAP) + 1 for x in panel.extent)
        count, seed = max(2, min(round(antennas), room)), seed_from(rng) % 1000
        # A user's own layouts need not come from our plan.
        layouts = (planned if rng.random() < 0.8 else random_layouts)(panel, count, moves, seed)
        return layouts[None], random_layouts(panel, count, _NMSE_LAYOUTS, seed + 1)[None]

    def fixed() -> tuple[Tensor, Tensor]:
        line = half_wavelength_line(1 if far_end == "user" else int(rng.integers(2, 7)))
        return line.expand(1, moves, -1, -1), line.expand(1, _NMSE_LAYOUTS, -1, -1)

    (rx, rx_probes), (tx, tx_probes) = array() if far_end == "array" else fixed(), array()
    return (rx, tx), (rx_probes, tx_probes)
