"""From "Double-P: Hierarchical Top-P Sparse Attention for Long-Context LLMs"."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from training.retention.decisions import MARGIN, CloseCall, best
from training.sparse.sequence import Place, Reader, Rows, SparseSequence

# Relative to a squared distance, which passes through no exponential and so has less error than a score.
DISTANCE_MARGIN = 2e-5
# What adding up shares in float32 can lose.
SUM_ERROR = 1e-6


def k_means(keys: Tensor, size: int, iterations: int) -> Tensor:
    """The members of each cluster that is not empty, as ones in [clusters, entries]."""
    count = math.ceil(len(keys) / size)
    centroids = keys[torch.arange(count) * len(keys) // count]
    for _ in range(iterations):
        distances, nearest = (keys[:, None] - centroids).square().sum(-1).sort(stable=True)
        if count > 1 and (distances[:, 1] - distances[:, 0] <= DISTANCE_MARGIN * distances[:, 1]).any():
            raise CloseCall("a key lies midway between two centroids")
        members = nn.functional.one_hot(nearest[:, 0], count).T.double()
        sizes = members.sum(1, keepdim=True)
        centroids = torch.where(sizes > 0, members @ keys / sizes, centroids)
    return members[members.any(1)]


def top_p(shares: Tensor, p: float) -> list[int]:
    if p >= 1:
        return list(range(len(shares)))
    sums = shares.sort(descending=True).values.cumsum(0)
    if ((sums - p).abs() < MARGIN * p * (1 - p) + SUM_ERROR).any():
        raise CloseCall(f"a prefix sums to {p}")
    chosen = best(shares, int((sums < p).sum()) + 1)
    assert shares[chosen].sum() - shares[chosen].min() < p <= shares[chosen].sum()
    return chosen


@dataclass(frozen=True)
class Reading:
    outputs: Tensor
    shares: Tensor
    exact_entries: int
    approximated: int
    skipped: int


def attend(logits: Tensor, values: Tensor, members: Tensor, p1: float, p2: float) -> Reading:
    """Over logits [heads, entries] and values [heads, entries, width]. Entries in no cluster are always exact."""
    sizes = members.sum(1)
    means = members / sizes[:, None]
    # A logit is linear in its key, so the centroid's is the mean of the members'.
    masses = logits @ means.T + sizes.log()
    assert (masses <= (logits.exp() @ members.T).log() + 1e-9).all()
    shares = masses.softmax(-1).mean(0)
    survivors, exact = top_p(shares, p1), top_p(shares, p2)
    assert exact and set(exact) <= set(survivors)
    approximated = [cluster for cluster in survivors if cluster not in exact]
    entries = ~members.any(0) | members[exact].any(0)
    weights = torch.cat([logits[:, entries], masses[:, approximated]], dim=1).softmax(-1)
    outputs = weights[:, None] @ torch.cat([values[:, entries], means[approximated] @ values], dim=1)
    return Reading(outputs, shares, int(entries.sum()), len(approximated), len(members) - len(survivors))


class DoubleP(Reader):
    def __init__(
        self,
        sequence: SparseSequence,
        p1: float = 0.99,
        p2: float = 0.8,
        sinks: int = 4,
        recent: int = 64,
        cluster: int = 16,
        iterations: int = 10,
        segment: int = 1024,
        interval: int = 256,
        dense_below: int = 512,
    ) -> None:
        super().__init__(sequence)
        self.p1, self.p2, self.sinks, self.recent = p1, p2, sinks, recent
        self.cluster, self.iterations = cluster, iterations
        self.segment, self.interval, self.dense_below = segment, interval, dense_below
        # The clusters' members, over the entries from the first after the sinks to the index's end.
        self.indexes: dict[Place, Tensor] = {}

    def update_index(self, place: Place, keys: Tensor) -> None:
        """`keys` are those cached before the step."""
        middle = keys[self.sinks : max(0, len(keys) - self.recent)]
        if place in self.indexes:
            waiting = middle[self.indexes[place].shape[1] :]
            if len(waiting) >= self.interval:
                segment = k_means(waiting[: self.interval], self.cluster, self.iterations)
                self.indexes[place] = torch.block_diag(self.indexes[place], segment)
                self.sequence.events.add("decode segment")
        elif len(keys) >= self.dense_below and len(middle):
            segments = [k_means(part, self.cluster, self.iterations) for part in middle.split(self.segment)]
            self.indexes[place] = torch.block_diag(*segments)
            if self.sequence.computed > self.sequence.n:
                self.sequence.events.add("late index")

    def read(self, rows: Rows) -> tuple[Tensor, int]:
        self.update_index(rows.place, rows.unit.key_columns[:-1])
        if rows.place not in self.indexes:
            return super().read(rows)
        index = self.indexes[rows.place]
        unclustered = len(rows.unit) - self.sinks - index.shape[1]
        assert (index.sum(0) == 1).all() and self.recent < unclustered <= self.recent + self.interval
        members = nn.functional.pad(index, (self.sinks, unclustered))
        reading = attend(rows.logits[:, 0], rows.values, members, self.p1, self.p2)
        if reading.approximated:
            self.sequence.events.add("approximated")
        if reading.skipped:
            self.sequence.events.add("skipped")
        return reading.outputs, len(rows.queries) * (reading.exact_entries + reading.approximated)
