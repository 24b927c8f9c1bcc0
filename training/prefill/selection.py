"""Cheap scores and the choice of blocks by their mass. A choice that rounding could change raises CloseCall."""

import torch
from torch import Tensor

from training.prefill.pattern import Group, in_blocks
from training.retention.decisions import MARGIN, CloseCall

# Absolute, between a sum of weights and its target.
MASS_MARGIN = 2e-5


def cell_traces(group: Group, size: int, antidiagonal: bool = False) -> Tensor:
    """The scaled products along a diagonal of each square cell, summed: [query heads, cells, cells]."""
    queries, keys = in_blocks(group.queries, size, dim=-2), in_blocks(group.keys, size, dim=-2)
    return group.scale * torch.einsum("huxc,vxc->huv", queries, keys.flip(1) if antidiagonal else keys)


def ranked(weights: list[float], among: list[int]) -> list[int]:
    return sorted(among, key=lambda block: (-weights[block], block))


def first_of(order: list[int], count: int, weights: list[float]) -> list[int]:
    if 0 < count < len(order):
        inside, outside = weights[order[count - 1]], weights[order[count]]
        # Only worked examples tie exactly.
        if 0 < inside - outside < MARGIN * inside:
            raise CloseCall(f"the cut falls between {inside} and {outside}")
    return order[:count]


def covering(weights: list[float], mass: float, given: set[int]) -> set[int]:
    """Adds the heaviest blocks to those given until they weigh `mass` together."""
    if mass >= 1:
        return set(range(len(weights)))
    order = ranked(weights, [block for block in range(len(weights)) if block not in given])
    total, count = sum(weights[block] for block in given), 0
    while count < len(order):
        if abs(total - mass) < MASS_MARGIN:
            raise CloseCall(f"the weights add up to {total}")
        if total >= mass:
            break
        total += weights[order[count]]
        count += 1
    return given | set(first_of(order, count, weights))


def marks(chosen: list[set[int]]) -> Tensor:
    """From the key blocks of each block of rows, a square mask."""
    return torch.tensor([[block in row for block in range(len(chosen))] for row in chosen])
