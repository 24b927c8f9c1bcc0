"""From "Training-Free Native Sparse Attention for KV Cache Compression"."""

import math

from torch import Tensor

from training.retention.decisions import best, entries_of, settled
from training.retention.sequence import Sequence


def choose_blocks(scores: Tensor, rounds: list[tuple[int, int]], events: set[str]) -> list[int]:
    """A round is its number of groups and its quota of blocks."""
    chosen: set[int] = set()
    blocks = len(scores)
    for groups, quota in rounds:
        goal = len(chosen) + quota
        for group in range(groups):
            members = set(range(group * blocks // groups, (group + 1) * blocks // groups))
            share = (group + 1) * quota // groups - group * quota // groups
            chosen.update(best(scores, share, members - chosen))
        if len(chosen) < goal:
            events.add("unused quota")
            chosen.update(best(scores, goal - len(chosen), set(range(blocks)) - chosen))
    return sorted(chosen)


def run(
    sequence: Sequence,
    budget: float = 0.25,
    window: int = 32,
    block: int | None = None,
    groups: int = 8,
    global_: float = 0.5,
) -> None:
    n = sequence.n
    sequence.compute_to(n)
    capacity = entries_of(budget, n)
    size = block or 16 * max(1, math.floor(capacity / 32 / 16 + 0.5))
    assert window + 2 * size <= capacity < n
    prefix = (n - window) // size * size
    count = (capacity - (n - prefix)) // size
    first = math.ceil(settled(global_ * count))
    for place, unit in sequence.units():
        rows = sequence.attention[place][:, -window:, :prefix]
        scores = (rows / rows.sum(-1, keepdim=True)).sum((0, 1)).view(-1, size).mean(1)
        chosen = choose_blocks(scores, [(1, first), (groups, count - first)], sequence.events)
        unit.keep([entry for entry in range(n) if entry >= prefix or entry // size in chosen])
    sequence.finish()
