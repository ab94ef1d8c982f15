"""The network on one batch, and the slopes of its quality in each channel's raw coefficients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import warn
from unfold.knowledge.batches import Batch, SharedBatch
from unfold.model.ranking import Rank
from unfold.network.coefficients import CLEARANCE, COEFFICIENTS, FIRST, POLICY, REFINER
from unfold.network.plan import Reached, Run
from unfold.solvers.reporting import true_report
from unfold.solvers.unfolded import Unfolded
from unfold.solvers.unshared import Finder

_LARGEST_WEIGHT = 3.0


def _where_met(rank: Rank) -> Tensor:
    """The quality, or NaN where a constraint is broken."""
    return rank.quality.where((rank.violation == 0) & rank.quality.isfinite(), torch.nan)


class Trial:
    """`raw` is [B, variables, all]: the rows of all schedules, one after the other."""

    def __init__(self, solver: Unfolded, batch: Batch) -> None:
        self.solver, self.batch = solver, batch
        with torch.no_grad():
            self.view = solver.view(*batch.as_seen(None))
            self.model, self.chunk = self.view.model, self.view.chunk
            self.engine = solver.engine(self.model, self.chunk)
        self.raw = self.engine.setup.schedules.raw(self.model, self.chunk)
        self.search_row = self.engine.setup.search_row

    def first_pass(self) -> Run:
        """That of `unfolded`."""
        return Run(self.solver.plan(), self.view.start)

    def mask(self, schedule: int, rows: Any = slice(None), columns: Any = slice(None)) -> Tensor:
        """[all]: one schedule, or some of its rows or columns."""
        schedules = self.engine.setup.schedules.present()
        parts = [torch.zeros_like(x.base, dtype=torch.bool) for x in schedules]
        parts[schedule][rows, columns] = True
        return torch.cat([each.flatten() for each in parts]).to(self.raw.device)

    def normal(self, varied: Tensor, rng: np.random.Generator) -> Tensor:
        """Like `raw`: normal where the mask `varied` [all] is set, and 0 elsewhere."""
        draws = torch.zeros_like(self.raw)
        shape = *draws.shape[:2], int(varied.sum())
        draws[:, :, varied] = torch.from_numpy(rng.standard_normal(shape)).to(draws)
        # Variables of one kind share their draws: the effects then add up, and not the noise.
        # The two sides of a link do not, since they see other paths.
        model = self.model
        kinds = {name: (x.domain.kind, x.role) for name, x in model.variables.items()}
        keys = [(kinds[x], x in model.sides and x) for x in model.moving]
        is_read = torch.stack([self._read_by(name) for name in model.moving])
        return draws[:, [keys.index(key) for key in keys]] * is_read

    def _read_by(self, name: str) -> Tensor:
        """[all]: the coefficients that act on this variable. Any other would only drift."""
        unread = self.mask(POLICY) & (name not in self.model.jumping())
        if name not in self.model.sides:
            columns = [list(COEFFICIENTS).index(x) for x in ("whitening", "expansion")]
            unread |= self.mask(FIRST, columns=columns) | self.mask(REFINER, columns=columns)
            unread |= self.mask(POLICY, columns=slice(CLEARANCE))  # the closed forms'
        return ~unread

    def rank(self, reached: Reached) -> Rank:
        """Of each layout, by the user's metric on the true channels."""
        batch, quality_of = self.batch, self.batch.model.task.quality
        found, positions = reached.score, self.view.outward(reached.positions)
        if not isinstance(batch, SharedBatch):
            model, chunk, metric = self.view.users_model, self.view.users_chunk, found.metric
            if model is not self.model:
                metric = model.user_scores(chunk.at(positions).args, {}).metric
            else:
                metric = model.user_metric(chunk, positions, metric)
            return Rank.of(quality_of(metric), found.violation)
        if not batch.decided() and not batch.warm_started():
            warn(
                f"Training learns nothing on {batch.model.name}: with these group, csi or band "
                "settings all its variables are found anew for each true channel. Drop them."
            )
        report = true_report(batch, positions, Finder(self.solver.solve_unshared))
        return report.rank(batch, quality_of(report.score.metric))

    def surrogates(self, slopes: Tensor) -> Tensor:
        """[B], whose gradient in the weights is that of the loss."""
        return -(slopes * self.raw).sum((1, 2))

    @torch.no_grad()
    def smoothed_slopes(
        self, run: Run, draws: Tensor, noise: float, floor: Rank | None = None
    ) -> tuple[Tensor, Tensor]:
        """Each channel is solved with c + noise e and c - noise e, for its own `draws` e.

        The mean of (the qualities' difference) e is proportional to the smoothed gradient in c. A
        result counts as no worse than its `floor`. The mean qualities are returned too.
        """
        runs = (run._replace(perturbation=size * draws) for size in (noise, -noise))
        ranks = [self.rank(self.engine.run(each)) for each in runs]
        up, down = ranks if floor is None else (x.where(x.beats(floor), floor) for x in ranks)
        qualities = torch.stack([_where_met(up), _where_met(down)])
        difference = qualities[0] - qualities[1]
        # Scenarios then count alike whatever their units, and no single channel takes over.
        typical = difference.abs().nanmean() + 1e-9 * qualities[0].abs().nanmean()
        weights = (difference / typical).nan_to_num(0).clamp(-_LARGEST_WEIGHT, _LARGEST_WEIGHT)
        verdict = up.beats(down).double() - down.beats(up).double()
        weights = weights.where(~difference.isnan(), _LARGEST_WEIGHT * verdict)
        return weights[:, None, None].to(draws) * draws, qualities.mean(0)

    def exact_slopes(self, run: Run) -> tuple[Tensor, Tensor]:
        """By backpropagation through the PyTorch layers, each channel's at no more than typical."""
        shift = torch.zeros_like(self.raw, requires_grad=True)
        engine = self.solver.engine(self.model, self.chunk, "torch")
        quality = _where_met(self.rank(engine.run(run._replace(perturbation=shift))))
        if not quality.requires_grad:
            return torch.zeros_like(shift), quality
        total = quality.nansum()
        slopes = torch.autograd.grad(total, shift, materialize_grads=True)[0].nan_to_num(0, 0, 0)
        sizes = slopes.flatten(1).norm(dim=1)
        return slopes / (sizes.clamp_min(sizes.median()) + 1e-300)[:, None, None], quality.detach()
