"""The unfolded estimator: sparse Bayesian learning off the grid, whose updates are learned.

A link has a short list of waves, each with a direction and a prior variance of its gain. The list
begins with the paths that stand far above the noise, for which a pursuit is as good. Then a layer

1. adds waves where the residual peaks, as a pursuit does;
2. finds the posterior of all gains, in closed form;
3. lets a small net correct the variances and size a Newton step in the directions.

A doubtful wave is thus shrunk, where a pursuit must keep or drop it. A link skips the remaining
layers once its newest wave is faint. What the list leaves unexplained is partly paths too weak to
be placed, so a learned share of it is added as a diffuse rest, on a coarse grid.

All layers share the net, which sees only ratios. So one model serves any number of pilots, and any
scale.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from unfold.pilots.fitting import TRUSTED_MOVE, Fit, no_paths, significance
from unfold.pilots.grid import Grid
from unfold.pilots.pursuit import pursued
from unfold.pilots.soundings import Paths, Soundings
from unfold.problems.gram import squared_magnitude


class _Depth(NamedTuple):
    certain: float  # the significance from which the pursuit takes a peak
    first: int  # the first list is filled up to a multiple of this, so that links run together
    added: tuple[int, ...]  # the waves that each layer adds
    fewest_added: int  # in all, after a long first list
    density: float  # of the grid on which they are found
    faint: float  # the significance of a new wave below which a link needs no further layer


# With two ends there are far more directions than pilots. So the pursuit, whose joint steps place
# a wave more exactly, takes more of them, and a layer adds fewer.
_ONE_END = _Depth(certain=8, first=4, added=(0, 4, 4, 4, 0), fewest_added=8, density=2.5, faint=0.5)
_TWO_ENDS = _Depth(
    certain=1.6, first=2, added=(0, 2, 2, 2, 2, 2, 0), fewest_added=4, density=2.2, faint=1.05
)
_NEWTON_STEPS = 2  # after each peak that the pursuit takes
_DIFFUSE_WAVES, _DIFFUSE_DENSITY = 24, 1.1  # of the rest. Its waves are about a beam's width apart
_FIRST_DIFFUSE_ODDS = -3.0  # the logit of such a wave's share, before training
_UNEXPLAINED = 0.1  # a layer takes this share of the residual's power for noise, if that is more
# The least noise over M that a layer assumes, by precision. Less makes close waves unstable.
_LEAST_NOISE = {torch.float32: 2e-5, torch.float64: 1e-8}
_LARGEST_CORRECTION = 3.0
_KINDS_OF_LAYER = len(_ONE_END.added) + len(_TWO_ENDS.added)
_OF_LINK, _OF_WAVE, _OF_PEAK = 6, 12, 2  # the numbers of features


class _Waves(NamedTuple):
    """What passes from layer to layer."""

    directions: Tensor  # [n, L, d]
    log_variances: Tensor  # [n, L]
    memory: Tensor  # of the net, [n, L, hidden]
    residual: Tensor  # [n, M]
    last_peak: Tensor  # |a^H r| at which the newest wave was found, [n]

    def select(self, rows: Tensor) -> "_Waves":
        return _Waves(*(each[rows] for each in self))

    def finished(self, soundings: Soundings) -> tuple[Paths, Tensor]:
        """The paths, and the residual that they leave."""
        fit = self.fit(_cooled(soundings, self.residual))
        return Paths(self.directions.double(), fit.gains.cdouble()), fit.residual.cdouble()

    def fit(self, soundings: Soundings) -> Fit:
        return Fit(soundings, self.directions, self.log_variances.exp())


class UnfoldedEstimator(nn.Module):
    """Maps soundings to their paths. Untrained, it is damped sparse Bayesian learning.

    The hand-set constants in a layer only set where training starts, since the net corrects each.
    """

    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.hidden = hidden
        self.first_variance, self.diffuse_share = _peak_net(hidden // 2), _peak_net(hidden // 2)
        self.by_layer = nn.Parameter(torch.zeros(_KINDS_OF_LAYER, hidden))
        self.from_link, self.from_wave = nn.Linear(_OF_LINK, hidden), nn.Linear(_OF_WAVE, hidden)
        self.from_memory = nn.Linear(hidden, hidden, bias=False)
        self.from_itself, self.from_all = nn.Linear(hidden, hidden), nn.Linear(hidden, hidden)
        self.from_neighbours = nn.Linear(hidden, hidden, bias=False)
        self.corrections = nn.Linear(hidden, 3)
        for last in (self.corrections, self.first_variance[-1], self.diffuse_share[-1]):
            for weight in last.parameters():
                nn.init.zeros_(weight)

    def forward(self, soundings: Soundings) -> Paths:
        """The paths of each link. Those that it does not need have the gain 0."""
        depth = _depth(soundings)
        grid = Grid(soundings, depth.density)
        steadied = _with_least_noise(soundings)
        found, counts = pursued(steadied, grid, _NEWTON_STEPS, depth.certain, fewest=0)
        lengths = (counts / depth.first).ceil().clamp_min(1) * depth.first
        is_precise = soundings.noise < _LEAST_NOISE[torch.float32] * soundings.size
        kinds = torch.stack([lengths.long(), is_precise.long()], 1)
        parts, residuals, places = [], [], []
        for length, needs_double in sorted(set(map(tuple, kinds.tolist()))):
            rows = ((lengths == length) & (is_precise == needs_double)).nonzero()[:, 0]
            some = soundings.select(rows)
            some = some if needs_double else some.in_single_precision()
            first = found.select(rows).with_length(length)
            for done, paths, residual in self._layers(some, grid.select(rows), first):
                parts.append(paths)
                residuals.append(residual)
                places.append(rows[done])
        order = torch.cat(places).argsort()
        listed = Paths.joined(parts).select(order)
        rest = self._diffuse_rest(steadied, torch.cat(residuals)[order])
        return Paths(*(torch.cat(pair, 1) for pair in zip(listed, rest, strict=True)))

    def _layers(
        self, soundings: Soundings, grid: Grid, first: Paths
    ) -> Iterator[tuple[Tensor, Paths, Tensor]]:
        """Rows, paths and residuals of links, as they are done. The first lists have one length."""
        known = Paths(first.directions.to(soundings.noise), first.gains.to(soundings.values))
        explained = (known.gains[..., None] * soundings.waves(known.directions)).sum(1)
        directions, gains = no_paths(soundings, 0)
        memory = torch.zeros(len(soundings), 0, self.hidden, device=gains.device).float()
        no_peak = gains.new_zeros(len(soundings))
        waves = _Waves(directions, gains.real, memory, soundings.values - explained, no_peak)
        rows = torch.arange(len(soundings), device=gains.device)
        waves = self._with_peaks(_cooled(soundings, waves.residual), grid, waves, known)
        depth = _depth(soundings)
        first_layer = len(_ONE_END.added) if soundings.has_two_ends else 0  # a row of `by_layer`
        # Where many paths are certain, few doubtful ones are left.
        most = max(depth.first + sum(depth.added), known.gains.shape[1] + depth.fewest_added)
        for number, planned in enumerate(depth.added, first_layer):
            added = min(planned, most - waves.directions.shape[1])
            waves = self._layer(soundings, grid, waves, added, number)
            is_done = significance(soundings, waves.last_peak) < depth.faint
            if is_done.all():
                break
            if is_done.any():
                yield rows[is_done], *waves.select(is_done).finished(soundings.select(is_done))
                going = ~is_done
                rows, waves = rows[going], waves.select(going)
                soundings, grid = soundings.select(going), grid.select(going)
        yield rows, *waves.finished(soundings)

    def _layer(
        self, soundings: Soundings, grid: Grid, waves: _Waves, added: int, number: int
    ) -> _Waves:
        soundings = _cooled(soundings, waves.residual)
        if added:
            waves = self._with_peaks(soundings, grid, waves, no_paths(soundings, added))
        fit, variances = waves.fit(soundings), waves.log_variances.exp()
        powers, uncertainty = squared_magnitude(fit.gains), fit.uncertainty().clamp_min(1e-30)
        resolved = (1 - uncertainty / variances).clamp(1e-4, 1)  # by the pilots, of the prior
        # MacKay's update multiplies a variance by this ratio. It is softened, to keep weak waves.
        surprise = ((powers / (variances * resolved) + 0.3) / 1.3).log()
        of_wave = _wave_features(fit, waves, powers, uncertainty, resolved, surprise)
        link = self.from_link(_link_features(soundings, waves.residual)) + self.by_layer[number]
        memory = self._remembered(fit, waves.memory, link, of_wave, resolved.float())
        to_variance, to_trust, to_step = _bounded(self.corrections(memory)).split(1, 2)
        trusted = TRUSTED_MOVE * to_trust.exp()
        step = (1 + to_step) * fit.separate_steps(trusted, powers * resolved)
        log_variances = (waves.log_variances + surprise / 2 + to_variance[..., 0]).clamp(-30, 2)
        directions = soundings.visible(waves.directions + step)
        return _Waves(directions, log_variances, memory, fit.residual.detach(), waves.last_peak)

    def _with_peaks(self, soundings: Soundings, grid: Grid, waves: _Waves, known: Paths) -> _Waves:
        """With the `known` paths added. The residual's highest peak replaces one of gain 0."""
        residual, directions, peaks = waves.residual, [], []
        for direction, gain in zip(known.directions.unbind(1), known.gains.unbind(1), strict=True):
            peak, is_open = gain * soundings.size, gain == 0
            if is_open.any():
                found, height = grid.strongest(residual)
                direction, peak = (
                    found.where(is_open[:, None], direction),
                    height.where(is_open, peak),
                )
                wave = soundings.waves(direction[:, None])[:, 0]
                residual = residual - (is_open * peak / soundings.size)[:, None] * wave
            directions.append(direction[:, None])
            peaks.append(peak)
        powers = squared_magnitude(torch.stack(peaks, 1)) / soundings.size**2 + 1e-30
        heights = _log_heights(soundings, torch.stack(peaks, 1))
        features = _peak_features(soundings, waves.residual, heights)
        doubt = 1.5 * (heights - 0.5).clamp_max(0)  # shrinks a peak that noise could have made
        log_variances = powers.log() + doubt + _bounded(2 * self.first_variance(features))[..., 0]
        return _Waves(
            torch.cat([waves.directions, *directions], 1),
            torch.cat([waves.log_variances, log_variances.clamp(-30, 2)], 1),
            pad(waves.memory, (0, 0, 0, len(peaks))),
            waves.residual,
            peaks[-1],
        )

    def _diffuse_rest(self, soundings: Soundings, residual: Tensor) -> Paths:
        """The strongest waves of the residual, each with a share of the gain a^H r / M."""
        grid = Grid(soundings, _DIFFUSE_DENSITY)
        directions, peaks = grid.several_strongest(residual, _DIFFUSE_WAVES)
        heights = _log_heights(soundings, peaks.detach())
        features = _peak_features(soundings, residual.detach(), heights)
        log_odds = _FIRST_DIFFUSE_ODDS + _bounded(2 * self.diffuse_share(features))[..., 0]
        shares = log_odds.sigmoid()
        return Paths(directions, shares * peaks / soundings.size)

    def _remembered(
        self, fit: Fit, memory: Tensor, link: Tensor, of_wave: Tensor, resolved: Tensor
    ) -> Tensor:
        """Each wave hears of all others, and most of those that the pilots hardly tell from it."""
        own = silu(link + self.from_wave(of_wave) + self.from_memory(memory))
        said = own * resolved[..., None]
        coherence = squared_magnitude(fit.gram.detach()).float() / fit.soundings.size**2
        heard = self.from_neighbours(coherence @ said) + self.from_all(said.sum(1)[:, None] / 8)
        return memory / 2 + silu(self.from_itself(own) + heard)


def _peak_net(hidden: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(_OF_PEAK + _OF_LINK, hidden), nn.SiLU(), nn.Linear(hidden, 1))


def _bounded(corrections: Tensor) -> Tensor:
    """So that no input, however unlike those of the training, can throw a layer far off."""
    return _LARGEST_CORRECTION * (corrections / _LARGEST_CORRECTION).tanh()


def _depth(soundings: Soundings) -> _Depth:
    return _TWO_ENDS if soundings.has_two_ends else _ONE_END


def _with_least_noise(soundings: Soundings) -> Soundings:
    least = _LEAST_NOISE[soundings.noise.dtype] * soundings.size
    return soundings.with_noise(soundings.noise.clamp_min(least))


def _cooled(soundings: Soundings, residual: Tensor) -> Soundings:
    """Paths that are not found yet act as noise, so the noise falls to the true one by layers."""
    unexplained = _UNEXPLAINED * squared_magnitude(residual).mean(1).to(soundings.noise)
    return soundings.with_noise(_with_least_noise(soundings).noise.maximum(unexplained))


def _link_features(soundings: Soundings, residual: Tensor) -> Tensor:
    """[n, 1, _OF_LINK], each about 1 in size. They are clamped to what training sees."""
    noise, resolvable = soundings.noise.float(), soundings.resolvable
    left = squared_magnitude(residual).mean(1).float() / noise
    of_layouts = (
        min(max(math.log(soundings.size / resolvable) / 2, -3), 2),
        min(math.log(resolvable), 10) / 2 - 2,
        min(math.log(soundings.size), 7) / 2 - 2,
        sum(soundings.axes) / 2 - 1,
    )
    of_values = torch.stack([noise.log().clamp(-9, 3) / 3, (left + 0.1).log()], 1)
    return torch.cat([of_values, noise.new_tensor(of_layouts).expand(len(noise), -1)], 1)[:, None]


def _log_heights(soundings: Soundings, peaks: Tensor) -> Tensor:
    """The logarithm of the significance of `peaks` [n, L]."""
    return (significance(soundings, peaks.T).T + 1e-3).log()


def _peak_features(soundings: Soundings, residual: Tensor, log_heights: Tensor) -> Tensor:
    """[n, L, _OF_PEAK + _OF_LINK], each about 1 in size."""
    of_peak = torch.stack([log_heights.clamp(-3, 3), log_heights.clamp_max(12) / 4], 2).float()
    of_link = _link_features(soundings, residual).expand(-1, of_peak.shape[1], -1)
    return torch.cat([of_peak, of_link], 2)


def _wave_features(
    fit: Fit, waves: _Waves, powers: Tensor, uncertainty: Tensor, resolved: Tensor, surprise: Tensor
) -> Tensor:
    """[n, L, _OF_WAVE], each about 1 in size."""
    soundings = fit.soundings
    alone = (soundings.noise[:, None] / soundings.size).log()  # a lone wave's uncertainty
    # From these the net learns where paths come from, as at a site.
    ends = [pad(u, (0, 2 - u.shape[2])) for u in waves.directions.detach().split(soundings.axes, 2)]
    rx, tx = ends if soundings.has_two_ends else (ends[soundings.axes[0] == 0],) * 2
    features = (
        surprise,
        (powers / uncertainty + 0.01).log().clamp_max(12) / 3,
        resolved,
        (waves.log_variances - alone).clamp(-12, 12) / 4,
        waves.log_variances.clamp_min(-12) / 4 + 1,
        (uncertainty.log() - alone).clamp(-3, 6) / 2,
        resolved.sum(1, keepdim=True).expand_as(resolved) / soundings.size,
        rx.square().sum(2) + tx.square().sum(2) - 1,
        rx[..., 1].square() + tx[..., 1].square() - 1,
        *tx.unbind(2),
        rx[..., 1],
    )
    return torch.stack([x.float() for x in features], 2)
