"""The selected branch of "Native Sparse Attention", for a model that was trained dense."""

import math

import torch
from torch import Tensor

from training.retention.decisions import best
from training.sparse.sequence import Reader, Rows, SparseSequence, entries_in, softmax_over


def block_scores(weights: Tensor, blocks: int, block: int, compress: int, stride: int) -> Tensor:
    """Each compressed key's weight counts once for every stride that it shares with a block."""
    keys, starts = stride * torch.arange(len(weights)), block * torch.arange(blocks)[:, None]
    shared = (torch.minimum(keys + compress, starts + block) - torch.maximum(keys, starts)).clamp(min=0)
    return (shared // stride).double() @ weights


def choose_blocks(scores: Tensor, count: int, local: int) -> list[int]:
    blocks = len(scores)
    return [0, *best(scores, count - 1 - local, among=range(1, blocks - local)), *range(blocks - local, blocks)]


class Nsa(Reader):
    def __init__(
        self,
        sequence: SparseSequence,
        budget: float = 1024,
        block: int = 64,
        compress: int = 32,
        stride: int = 16,
        window: int = 256,
    ) -> None:
        super().__init__(sequence)
        self.budget, self.block, self.compress, self.stride = budget, block, compress, stride
        # The most blocks that a window can touch.
        self.local = max(2, *(len({(start + at) // block for at in range(window)}) for start in range(block)))

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        blocks = math.ceil(len(rows.unit) / self.block)
        wanted = math.ceil(blocks * self.budget - 1e-9 if self.budget < 1 else self.budget / self.block)
        count = max(wanted, self.local + 2)
        if count >= blocks:
            if len(rows.unit) < self.compress:
                self.sequence.events.add("no compressed key")
            return super().read(rows)
        # The logit of a mean of keys is the mean of their logits, whatever the cache holds.
        weights = rows.logits[:, 0].unfold(-1, self.compress, self.stride).mean(-1).softmax(-1)
        scores = block_scores(weights.sum(0), blocks, self.block, self.compress, self.stride)
        assert abs(scores.sum() - len(weights) * self.compress / self.stride) < 1e-9
        kept = entries_in(choose_blocks(scores, count, self.local), len(rows.unit), self.block)
        return softmax_over(rows.logits, kept) @ rows.values, len(rows.queries) * int(kept.sum())
