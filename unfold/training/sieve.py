"""The loss of the sieve, which learns to foresee what steps will make of a try.

Every try is refined here, and not only the few that the sieve lets through. That gives it a target
for each, so it needs no perturbations.
"""

import numpy as np
import torch
from torch import Tensor

from unfold.backends.trying import TryingEngine
from unfold.model.ranking import Rank
from unfold.network.choice import normalised
from unfold.network.tries.bench import Bench, as_tries
from unfold.network.tries.deciding import Deciding
from unfold.training.trial import Trial

_SHARPNESS = 6.0  # of the target: a try that is 1/6 of the mean shortfall behind counts 1 / e


def sieve_loss(trial: Trial, rng: np.random.Generator) -> Tensor | None:
    """The cross-entropy between its scores and the refined tries' merits, at a random stage.

    It is None where the sieve has no say: without decisions, or with nothing but decisions.
    """
    engine, sieve, run = trial.engine, trial.solver.sieve, trial.first_pass()
    if sieve is None or not isinstance(engine, TryingEngine):
        return None
    index = int(rng.integers(len(run.plan)))
    with torch.no_grad():
        bench = Bench(engine.inner, engine.model, run._replace(seed=int(rng.integers(2**31))))
        if not (deciding := Deciding(bench)).looks_ahead:
            return None
        so_far = engine.run(run._replace(plan=run.plan[: index + 1])).positions
        now = bench.refined(as_tries(so_far), None, index).best()  # which also finds multipliers
        tries, clues, is_new = deciding.candidates(now, index)
        merit = deciding.rows.refined(tries, now, index)[1].merit
        counts = is_new & merit.isfinite()
        gains = normalised(Rank.of(-merit, torch.zeros_like(merit)), counts)[0]
    rows = counts.any(1)
    if not rows.any():
        return None
    target = (_SHARPNESS * gains).where(counts, -torch.inf)[rows].softmax(1)
    scores = sieve(clues).where(counts, -torch.inf)[rows].log_softmax(1)
    return -(target * scores.where(counts[rows], 0)).sum(1).mean().cpu()
