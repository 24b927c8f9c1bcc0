"""From "Memory-efficient Transformers via Top-k Attention"."""

import torch
from torch import Tensor

from training.retention.decisions import CloseCall, entries_of
from training.sparse.sequence import Reader, Rows, SparseSequence, softmax_over

# A cut for every row and head is too many for the usual margin. This one is absolute, between logits.
LOGIT_MARGIN = 3e-5


def require_gaps(gaps: Tensor) -> None:
    if (gaps.abs() < LOGIT_MARGIN).any():
        raise CloseCall("a logit lies on a cut")


def highest(logits: Tensor, k: int) -> Tensor:
    """Marks each row's k highest visible logits, the earlier of equals first."""
    order = logits.argsort(dim=-1, descending=True, stable=True)
    return torch.zeros_like(logits, dtype=torch.bool).scatter(-1, order[..., :k], True) & logits.isfinite()


class TopK(Reader):
    def __init__(self, sequence: SparseSequence, budget: float = 256) -> None:
        super().__init__(sequence)
        self.k = entries_of(budget, sequence.n)

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        kept = highest(rows.logits, self.k)
        lowest_kept = rows.logits.masked_fill(~kept, torch.inf).amin(-1)
        require_gaps(lowest_kept - rows.logits.masked_fill(kept, -torch.inf).amax(-1))
        return softmax_over(rows.logits, kept) @ rows.values, int(kept.sum())
