"""Zero-forcing on channels whose weakest eigenvalue lies below the stand-ins' ridge."""

import pytest

import unfold


@pytest.mark.parametrize(("side", "users"), [(8, 6), (6, 5)])
def test_latency_is_ahead_of_classical(side, users):
    problem = unfold.Latency(6, users, side=side)
    channels = unfold.sample_channels(32, seed=8, angular_spread=0.1)
    ours, theirs = (unfold.solve(problem, channels, x).metric for x in ("unfolded", "classical"))
    assert (theirs / ours).log().mean() > 0.05
