"""From "VL-Cache: Sparsity and Modality-Aware KV Cache Compression"."""

import math

import torch
from torch import Tensor, nn

from training.retention.decisions import MARGIN, CloseCall, newest_and_best, settled
from training.retention.sequence import Sequence

MOST_ROWS = 128
FEWEST_ENTRIES = 32


def density(rows: Tensor, threshold: float) -> float:
    """Of the last queries' probabilities, [heads, rows, entries]."""
    heads, count, length = rows.shape
    visible = count * (length - count) + count * (count + 1) // 2
    return int((rows >= threshold * rows.amax(-1, keepdim=True)).sum()) / (heads * visible)


def layer_shares(densities: Tensor, fraction: float, split: str) -> Tensor:
    total = fraction * len(densities)
    if split == "uniform":
        return torch.full_like(densities, fraction)
    if split == "paper":
        return (total * densities / densities.sum()).clamp(0.01, 1)
    low, high = 0.0, 1 / float(densities.min())
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if (middle * densities).clamp(0.01, 1).sum() < total else (low, middle)
    return (high * densities).clamp(0.01, 1)


def run(
    sequence: Sequence,
    budget: float = 0.25,
    question: int = 50,
    threshold: float = 0.01,
    recent: float = 0.1,
    split: str = "conserving",
    kernel: int = 1,
) -> None:
    n, layers = sequence.n, sequence.model.global_layers
    sequence.compute_to(n)
    rows = {place: sequence.attention[place][:, -min(question, MOST_ROWS) :] for place, _ in sequence.units()}
    by_layer = [torch.cat([part for place, part in rows.items() if place[0] == layer]) for layer in layers]
    # Rounding can move a probability across the threshold. No layer's budget may hang on that.
    sparser, denser = (
        torch.tensor([density(part, threshold * factor) for part in by_layer], dtype=torch.float64)
        for factor in (1 + MARGIN, 1 - MARGIN)
    )
    fraction = budget if budget < 1 else budget / n
    for place, unit in sequence.units():
        layer = layers.index(place[0])
        own = torch.arange(len(layers)) == layer
        least, most = (
            n * float(layer_shares(torch.where(own, *pair), fraction, split)[layer])
            for pair in ((sparser, denser), (denser, sparser))
        )
        if least == n:
            sequence.events.add("clipped layer")
        elif math.floor(least - MARGIN) != math.floor(most + MARGIN):
            raise CloseCall(f"a layer's budget is between {least} and {most}")
        count = max(min(n, FEWEST_ENTRIES), math.floor(least))
        scores = nn.functional.max_pool1d(rows[place].sum((0, 1))[None], kernel, stride=1, padding=kernel // 2)[0]
        unit.keep(newest_and_best(scores, count, math.ceil(settled(recent * count)), exact_ties=kernel > 1))
    sequence.finish()
