"""From "Efficient Long-Context LLM Inference via KV Cache Clustering"."""

import math

import torch
from torch import nn

from training.retention.decisions import best, entries_of, settled
from training.retention.sequence import Sequence, Unit

LOWEST_RATIO = 0.05


def merge_once(unit: Unit, middle: range, chunk: int, most: int) -> None:
    directions = nn.functional.normalize(unit.key_columns, dim=-1)
    edges = []
    for start in range(0, len(middle), chunk):
        members = list(middle[start : start + chunk])
        sources, targets = members[0::2], members[1::2]
        if targets:
            cosines = directions[sources] @ directions[targets].T
            edges += [(source, targets, row) for source, row in zip(sources, cosines, strict=True)]
    assert edges, "the budget leaves no middle"

    homes = torch.arange(len(unit))
    for edge in best(torch.stack([row.max() for _, _, row in edges]), most):
        source, targets, row = edges[edge]
        homes[source] = targets[best(row, 1)[0]]
    weights = nn.functional.one_hot(homes, len(unit)).T * unit.degrees
    unit.degrees = weights.sum(1)
    shares = weights / unit.degrees.clamp(min=1)[:, None]
    unit.keys, unit.values, unit.key_columns = (
        torch.tensordot(shares, part, dims=1) for part in (unit.keys, unit.values, unit.key_columns)
    )
    unit.keep(homes.unique().tolist())


def run(
    sequence: Sequence,
    unmatched: list[list[float]],
    budget: float = 0.25,
    sinks: int = 16,
    recent: int = 64,
    chunk: int = 64,
    interval: int = 32,
    ratio: float = 0.35,
    decay: float = 0.1,
    decay_steps: int = 2,
    outliers: float = 0.04,
) -> None:
    length = len(sequence.tokens)
    shares = torch.tensor([share for layer in unmatched for share in layer])
    spared = best(shares, math.floor(outliers * len(shares) + 0.5))
    goal = (len(shares) * entries_of(budget, length) - len(spared) * length) // (len(shares) - len(spared))
    assert goal > sinks + recent
    for _ in sequence.stops(1):
        for index, (_, unit) in enumerate(sequence.units()):
            if index in spared or len(unit) < goal + interval:
                continue
            passes = 0
            while len(unit) > goal:
                middle = range(sinks, len(unit) - recent)
                share = max(LOWEST_RATIO, ratio - decay * min(decay_steps, passes))
                most = min(max(1, math.floor(settled(share * len(middle)))), len(unit) - goal)
                merge_once(unit, middle, chunk, most)
                passes += 1
            assert unit.degrees.sum() == sequence.computed
    sequence.finish()
