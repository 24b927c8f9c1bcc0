"""From "Top-Theta Attention: Sparsifying Transformers by Compensated Thresholding"."""

from typing import Any

import numpy
import torch
from torch import Tensor

from training.retention.decisions import entries_of
from training.sparse.sequence import Reader, Rows, SparseSequence
from training.sparse.top_k import require_gaps


def above(logits: Tensor, cuts: Tensor) -> Tensor:
    """Marks the logits above their row's cut, and always the largest."""
    require_gaps(logits - cuts)
    kept = logits > cuts
    require_gaps(logits[~kept.any(-1)].topk(2).values.diff())
    return kept.scatter(-1, logits.argmax(-1, keepdim=True), True)


def post_weights(logits: Tensor, log_theta: Tensor) -> tuple[Tensor, Tensor]:
    kept = above(logits, log_theta + logits.logsumexp(-1, keepdim=True))
    return logits.softmax(-1) * kept, kept


def pre_weights(logits: Tensor, theta: Tensor, sdc: str, gamma: float, offline: Tensor) -> tuple[Tensor, Tensor]:
    kept, peak = above(logits, theta), logits.amax(-1, keepdim=True)
    terms = (logits - peak).exp()
    dropped = (logits.isfinite() & ~kept).sum(-1, keepdim=True).double()
    missing = {
        "none": 0,
        "exact": (terms * ~kept).sum(-1, keepdim=True),
        "exp-threshold": gamma * dropped * (theta - peak).exp(),
        "offline": offline * (dropped > 0),
    }[sdc]
    return terms * kept / ((terms * kept).sum(-1, keepdim=True) + missing), kept


def with_mean_value(weights: Tensor, logits: Tensor) -> Tensor:
    """Spreads the weight that is missing evenly over the visible entries."""
    visible = logits.isfinite()
    return weights + (1 - weights.sum(-1, keepdim=True)) * visible / visible.sum(-1, keepdim=True)


class TopTheta(Reader):
    def __init__(
        self,
        sequence: SparseSequence,
        artifact: dict[str, Any],
        budget: float = 256,
        mode: str = "post",
        sdc: str = "exact",
        vmc: str = "on",
        gamma: float = 0.05,
    ) -> None:
        super().__init__(sequence)
        fitting = [table for table in artifact["tables"] if table["k"] <= entries_of(budget, sequence.n)]
        self.table, self.lengths = max(fitting, key=lambda table: table["k"]), artifact["lengths"]
        self.mode, self.sdc, self.vmc, self.gamma = mode, sdc, vmc, gamma

    def look_up(self, name: str, rows: Rows, visible: Tensor) -> Tensor:
        """As [query heads, rows, 1]."""
        (layer, index), heads = rows.place, len(rows.queries)
        curves = self.table[name][layer][index * heads : (index + 1) * heads]
        values = [numpy.interp(numpy.log(visible.numpy()), numpy.log(self.lengths), curve) for curve in curves]
        return torch.from_numpy(numpy.stack(values))

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        visible = rows.logits[0].isfinite().sum(-1, keepdim=True)
        dense = visible <= self.table["layerK"][rows.place[0]]
        cuts = self.look_up(self.mode, rows, visible).masked_fill(dense, -torch.inf)
        if self.mode == "post":
            weights, kept = post_weights(rows.logits, cuts)
        else:
            weights, kept = pre_weights(rows.logits, cuts, self.sdc, self.gamma, self.look_up("dropped", rows, visible))
        if self.vmc == "on":
            weights = with_mean_value(weights, rows.logits)
        return weights @ rows.values, int(kept.sum())
