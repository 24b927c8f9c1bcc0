"""From "MoA: Mixture of Sparse Attention for Automatic Large Language Model Compression"."""

import math
from typing import TypedDict

from torch import Tensor

from training.retention.decisions import CloseCall, settled
from training.retention.sequence import Sequence


class Plan(TypedDict):
    density: float
    rules: list[list[tuple[float, float]]]


def span(rule: tuple[float, float], length: int, block: int, min_span: int) -> int:
    alpha, beta = rule
    return block * math.ceil(max(min_span, min(length, math.floor(settled(alpha + beta * length)))) / block)


def run(sequence: Sequence, plans: list[Plan], block: int, min_span: int, budget: float = 0.25) -> None:
    length = len(sequence.tokens)
    if (length - 1) % block == 0:
        raise CloseCall("the last token opens a block, so what is held depends on when blocks are freed")
    fraction = budget if budget < 1 else budget / length
    rules = max((plan for plan in plans if plan["density"] <= fraction), key=lambda plan: plan["density"])["rules"]

    def visible(layer: int, index: int, queries: Tensor | int, keys: Tensor) -> Tensor:
        window = span(rules[layer][index], length, block, min_span) // block - 1
        return (keys < block) | (keys // block > queries // block - window)

    sequence.mask = visible
    sequence.finish()
    for place, unit in sequence.units():
        unit.keep(visible(*place, length - 1, unit.origins).nonzero().flatten().tolist())
