"""Causal attention over [heads, tokens, width], whole or in part."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

STRIP_ROWS = 256


@dataclass(frozen=True)
class Heads:
    """After RoPE, with keys and values repeated for every query head."""

    queries: Tensor
    keys: Tensor
    values: Tensor
    scale: float

    def by_unit(self, units: int) -> list["Heads"]:
        parts = zip(self.queries.chunk(units), self.keys.chunk(units), self.values.chunk(units), strict=True)
        return [Heads(queries, keys, values, self.scale) for queries, keys, values in parts]


def fused(heads: Heads, visible: Tensor | None) -> Tensor:
    # PyTorch's fused kernel needs one width, and zeros change no product.
    width = max(heads.keys.shape[-1], heads.values.shape[-1])
    padded = (
        part[None] if part.shape[-1] == width else nn.functional.pad(part[None], (0, width - part.shape[-1]))
        for part in (heads.queries, heads.keys, heads.values)
    )
    mixed = nn.functional.scaled_dot_product_attention(
        *padded, attn_mask=visible, is_causal=visible is None, scale=heads.scale
    )
    return mixed[0, ..., : heads.values.shape[-1]]


def dense(heads: Heads) -> Tensor:
    return fused(heads, None)


def banded(heads: Heads, sinks: int, first_visible: Callable[[Tensor], Tensor]) -> Tensor:
    """A query reads the first `sinks` keys, and those from `first_visible` of its position on."""
    strips = []
    for rows in torch.arange(heads.queries.shape[1]).split(STRIP_ROWS):
        first, end = first_visible(rows), int(rows[-1]) + 1
        start = max(int(first[0]), 0)
        columns = torch.cat([torch.arange(min(sinks, start)), torch.arange(start, end)])
        visible = (columns <= rows[:, None]) & ((columns < sinks) | (columns >= first[:, None]))
        keys, values = heads.keys.index_select(1, columns), heads.values.index_select(1, columns)
        strips.append(fused(Heads(heads.queries[:, int(rows[0]) : end], keys, values, heads.scale), visible))
    return torch.cat(strips, dim=1)


def windowed(heads: Heads, window: int) -> Tensor:
    return banded(heads, 0, lambda rows: rows - window + 1)


def spanned(heads: Heads, span: int, block: int) -> Tensor:
    """MoA's mask: the first block, and the newest blocks that fill the rest of the span."""
    if span >= heads.queries.shape[1]:
        return dense(heads)
    return banded(heads, block, lambda rows: (rows // block + 2) * block - span)
