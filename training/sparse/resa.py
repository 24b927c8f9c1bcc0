"""From "Rectified Sparse Attention for Efficient Long-Sequence Generation"."""

import math

import torch
from torch import Tensor

from training.retention.decisions import best
from training.sparse.sequence import BLOCK, Reader, Rows, SparseSequence, entries_in, softmax_over

# Relative to a bound. Bounds are sums of mostly positive terms: large, close together, and precise.
BOUND_MARGIN = 1e-5


def block_scores(pooled: Tensor, keys: Tensor, size: int = BLOCK) -> Tensor:
    """Bounds on each block's products with the pooled queries, [cache heads, columns], summed over those heads."""
    # Repeating the last key fills its block and moves neither extreme.
    blocks = torch.cat([keys, keys[-1].expand(-len(keys) % size, -1)]).unflatten(0, (-1, size))
    lowest, highest = blocks.aminmax(dim=1)
    bounds = torch.maximum(pooled[:, None] * highest, pooled[:, None] * lowest).sum(-1)
    assert (bounds >= (blocks @ pooled.T).amax(1).T - 1e-9).all()
    return bounds.sum(0)


def choose_blocks(scores: Tensor, count: int, sinks: int, local: int) -> list[int]:
    blocks = len(scores)
    if count >= blocks:
        return list(range(blocks))
    assert count >= sinks + local
    chosen = best(scores, count - sinks - local, among=range(sinks, blocks - local), margin=BOUND_MARGIN)
    selection = [*range(sinks), *chosen, *range(blocks - local, blocks)]
    assert len(set(selection)) == count
    return selection


class Resa(Reader):
    def __init__(
        self,
        sequence: SparseSequence,
        budget: float = 0.25,
        min_blocks: int = 16,
        local: int = 2,
        sinks: int = 1,
        rectify: int = 32,
    ) -> None:
        super().__init__(sequence)
        self.budget, self.min_blocks, self.local, self.sinks, self.rectify = budget, min_blocks, local, sinks, rectify
        # Entries before this position are exact.
        self.mark = sequence.n

    def before_step(self) -> None:
        if self.rectify and self.sequence.computed == self.mark + self.rectify:
            self.sequence.rectify(self.rectify)
            if self.mark % BLOCK:
                self.sequence.events.add("rectified inside a block")
            self.mark += self.rectify

    def pooled_queries(self, rows: Rows) -> Tensor:
        layer, index = rows.place
        block = self.sequence.model.blocks[layer]
        absorbed = (rows.queries @ block.absorption.chunk(block.units)[index])[:, 0]
        # A latent's key bias adds the same to all of a head's logits.
        offsets = rows.logits[:, 0] - block.scale * absorbed @ rows.unit.key_columns.T
        assert (offsets - offsets[:, :1]).abs().max() < 1e-4
        return absorbed.unflatten(0, (block.cache_heads // block.units, -1)).mean(1)

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        scores = block_scores(self.pooled_queries(rows), rows.unit.key_columns)
        wanted = math.ceil(len(scores) * self.budget - 1e-9 if self.budget < 1 else self.budget / BLOCK)
        kept = entries_in(choose_blocks(scores, max(self.min_blocks, wanted), self.sinks, self.local), len(rows.unit))
        return softmax_over(rows.logits, kept) @ rows.values, len(rows.queries) * int(kept.sum())
