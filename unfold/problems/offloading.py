"""Which users offload: minimise sum_{k in S} change_k + (sum_{k in S} load_k)^2 over sets S."""

import torch
from torch import Tensor

EXACT_USERS = 10


def best_offloading(change: Tensor, load: Tensor) -> Tensor:
    """The set S as bool [B, K]: exact up to EXACT_USERS users, and a local optimum beyond.

    `change` [B, K] is what offloading adds to a user's time, server aside, in seconds.
    `load` [B, K] is sqrt(cycles / server_hz).
    """
    choose = enumerate_offloading if change.shape[1] <= EXACT_USERS else search_offloading
    return choose(change, load)


def enumerate_offloading(change: Tensor, load: Tensor) -> Tensor:
    """The best of all 2^K sets."""
    users = torch.arange(change.shape[1], device=change.device)
    sets = torch.arange(2 ** len(users), device=change.device)[:, None] >> users & 1
    members = sets.T.to(change.dtype)
    cost = change @ members + (load @ members).square()
    return sets[cost.argmin(1)].bool()


def search_offloading(change: Tensor, load: Tensor) -> Tensor:
    """From the best set by gain per load, flip one or two users while that helps."""
    users = change.shape[1]
    order = (change / load).argsort(1)
    prefix_cost = change.gather(1, order).cumsum(1) + load.gather(1, order).cumsum(1).square()
    size = torch.nn.functional.pad(prefix_cost, (1, 0)).argmin(1, keepdim=True)
    chosen = order.argsort(1) < size
    distinct = 1 - torch.eye(users, dtype=change.dtype, device=change.device)
    rows = torch.arange(len(change), device=change.device)
    while True:
        sign = 1 - 2 * chosen.to(change.dtype)
        total = (load * chosen).sum(1)[:, None, None]
        # Entry (i, j) flips users i and j; the diagonal flips one.
        added_change, added_load = (
            flip[:, :, None] + flip[:, None] * distinct for flip in (sign * change, sign * load)
        )
        difference, move = (added_change + added_load * (2 * total + added_load)).flatten(1).min(1)
        helps = difference < -1e-12 * total.flatten().square()
        if not helps.any():
            return chosen
        flips = torch.zeros_like(chosen)
        flips[rows, move // users] = helps
        flips[rows, move % users] = helps
        chosen = chosen ^ flips
