"""From "SnapKV: LLM Knows What You are Looking for Before Generation"."""

from torch import nn

from training.retention.decisions import best, entries_of
from training.retention.sequence import Sequence

POOLINGS = {"max": nn.functional.max_pool1d, "mean": nn.functional.avg_pool1d}


def run(sequence: Sequence, budget: float = 0.25, window: int = 32, pooling: str = "max", kernel: int = 15) -> None:
    n = sequence.n
    sequence.compute_to(n)
    for place, unit in sequence.units():
        scores = sequence.attention[place][:, -window:, :-window].sum((0, 1))
        pooled = POOLINGS[pooling](scores[None], kernel, stride=1, padding=kernel // 2)[0]
        chosen = best(pooled, entries_of(budget, n) - window, exact_ties=pooling == "max")
        unit.keep([*chosen, *range(n - window, n)])
    sequence.finish()
