"""From "ParallelComp: Parallel Long-Context Compressor for Length Extrapolation"."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from training.retention.decisions import best, entries_of, exceeds
from training.retention.sequence import Sequence

ZONE_BY_QUARTER = ["middle", "recency", None, "sink"]


def zone_of(entry: int, size: int, prefix: int, zone: int) -> str:
    if prefix + entry < zone:
        return "sink"
    return "recency" if entry >= size - zone else "middle"


def outliers_of(means: Tensor, threshold: float, name: str | None, prefix: int, zone: int) -> list[int]:
    """`means` covers the chunk's own entries."""
    members = [entry for entry in range(len(means)) if zone_of(entry, len(means), prefix, zone) == name]
    return [entry for entry, high in zip(members, exceeds(means[members], threshold), strict=True) if high]


def compress(means: Tensor, dropped: list[int], count: int, kernel: int) -> list[int]:
    scores = means.clone()
    scores[dropped] = 0
    pooled = nn.functional.max_pool1d(scores[None], kernel, stride=1, padding=kernel // 2)[0]
    return best(pooled, count, set(range(len(means))) - set(dropped), exact_ties=True)


def surprise(question_logprobs: list[float]) -> float:
    return -sum(question_logprobs)


def run(
    sequence: Sequence,
    budget: float | None = None,
    chunk: int = 1024,
    chunks: int = 3,
    prefix: int = 4,
    question: int = 64,
    window: int = 8,
    kernel: int = 7,
    outlier: float = 0,
    zone: int = 32,
) -> None:
    n, tokens, layers = sequence.n, sequence.tokens, sequence.model.global_layers
    assert len(layers) == len(sequence.model.blocks), "windowed layers are not modelled"
    context = n - prefix - question
    total = math.ceil(context / chunk)
    pieces = [range(*pair) for pair in pairwise(prefix + part * context // total for part in range(total + 1))]
    count = chunk if budget is None else (entries_of(budget, n) - prefix - question) // min(chunks, total)

    passes, surprises = [], []
    for piece in pieces:
        own = tokens[:prefix] + tokens[piece.start : piece.stop] + tokens[n - question : n]
        local = Sequence(sequence.model, own, holdout=0)
        local.compute_to(len(own))
        passes.append(local)
        surprises.append(surprise([local.logprobs[index] for index in range(len(own) - question, len(own))]))
    survivors = best(-torch.tensor(surprises), chunks)
    if survivors[0] > 0:
        sequence.events.add("first chunk dropped")

    for survivor in survivors:
        local, piece = passes[survivor], pieces[survivor]
        for place, unit in local.units():
            means = local.attention[place][:, -window:, prefix : prefix + len(piece)].mean((0, 1))
            name = ZONE_BY_QUARTER[4 * place[0] // len(layers)]
            dropped = outliers_of(means, outlier, name, prefix, zone) if outlier else []
            if dropped:
                sequence.events.add(f"{name} outlier")
            unit.origins = torch.where(unit.origins < prefix, unit.origins, unit.origins + piece.start - prefix)
            opening = range(prefix if survivor == survivors[0] else 0)
            unit.keep([*opening, *(prefix + entry for entry in compress(means, dropped, count, kernel))])
            sequence.append(place, unit)
    sequence.computed = n - question
    sequence.lag = context - max(len(pieces[survivor]) for survivor in survivors)
    sequence.finish()
