"""Choices that raise CloseCall wherever another implementation's rounding could choose otherwise."""

import math
from collections.abc import Iterable

from torch import Tensor

MARGIN = 1e-4


class CloseCall(Exception):
    pass


def exceeds(values: Tensor, threshold: float) -> Tensor:
    if ((values - threshold).abs() < MARGIN * threshold).any():
        raise CloseCall(f"a value lies on the threshold {threshold}")
    return values > threshold


def settled(value: float) -> float:
    """For a product of parameters that is about to be rounded: 0.1 × 70 is a hair above 7."""
    if 0 < abs(value - round(value)) < 1e-9:
        raise CloseCall(f"{value} is almost whole")
    return value


def entries_of(budget: float, length: int) -> int:
    return math.floor(settled(budget * length)) if budget < 1 else int(budget)


def best(
    scores: Tensor, count: int, among: Iterable[int] | None = None, exact_ties: bool = False, margin: float = MARGIN
) -> list[int]:
    """The indices of the highest scores, in order of index.

    `exact_ties` is for scores that repeat bit for bit in any implementation. The later index then wins.
    """
    values = scores.float().tolist()
    ranked = sorted(range(len(values)) if among is None else among, key=lambda at: (values[at], at), reverse=True)
    if 0 < count < len(ranked):
        inside, outside = values[ranked[count - 1]], values[ranked[count]]
        # A score near zero may be the difference of larger numbers, and then has their error.
        gap = margin * max(abs(inside), abs(outside), float(scores.abs().median()))
        if inside == outside and exact_ties:
            close = any(0 < abs(values[at] - inside) <= gap for at in ranked)
        else:
            close = inside - outside <= gap
        if close:
            raise CloseCall(f"the cut falls between {inside} and {outside}")
    return sorted(ranked[:count])


def newest_and_best(scores: Tensor, count: int, newest: int, exact_ties: bool = False) -> list[int]:
    older = len(scores) - newest
    if len(scores) <= count:
        return list(range(len(scores)))
    return [*best(scores[:older], count - newest, exact_ties=exact_ties), *range(older, len(scores))]
