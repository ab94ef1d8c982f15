"""Gives each number of a program its slot. Slots are used again, so that they stay in the cache."""

import numpy as np

from unfold.backends.compiler.primitives import Ids, Node

_NEVER, _ALWAYS = -1, np.iinfo(np.int64).max  # as the last node that reads a number


def slots_for(segments: list[list[Node]], inputs: Ids, outputs: Ids) -> tuple[Ids, int]:
    """The slot of each id, and how many slots there are. The `inputs` have the first ones.

    Segments also run out of turn. So an input, an output, and a number that one segment leaves for
    another each have a slot of their own. All other numbers take turns in the slots after those.
    """
    nodes = [(place, node) for place, segment in enumerate(segments) for node in segment]
    count = 1 + max(int(x.max(initial=0)) for x in (inputs, *(x.results for _, x in nodes)))
    made_in, last_read = np.zeros(count, np.int64), np.full(count, _NEVER)
    for index, (place, node) in enumerate(nodes):
        read, made_in[node.results] = _read_by(node), place
        last_read[read] = np.maximum(last_read[read], index)
        last_read[read[made_in[read] != place]] = _ALWAYS
    last_read[outputs] = last_read[inputs] = _ALWAYS
    lasting = np.concatenate([inputs, np.setdiff1d((last_read == _ALWAYS).nonzero()[0], inputs)])
    slot_of, used, free = np.zeros(count, np.int64), len(lasting), list[int]()
    slot_of[lasting] = np.arange(used)
    for index, (_, node) in enumerate(nodes):
        passing = node.results[last_read[node.results] != _ALWAYS]
        if (missing := len(passing) - len(free)) > 0:
            free[:0] = range(used, used + missing)
            used += missing
        slot_of[passing] = free[len(free) - len(passing) :]  # those that were freed last
        del free[len(free) - len(passing) :]
        touched = np.concatenate([passing, _read_by(node)])
        free += slot_of[np.unique(touched[last_read[touched] <= index])].tolist()
    return slot_of, used


def _read_by(node: Node) -> Ids:
    return np.concatenate([node.results[:0], *node.arguments])
