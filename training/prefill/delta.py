"""From the thesis "DeltaAttention": Delta-KV, DPXA and DeltaXAttention."""

import math
from dataclasses import dataclass
from typing import Literal, TypedDict

import torch
from torch import Tensor, nn

from training.prefill.pattern import Dynamic, Group, in_blocks, only
from training.prefill.selection import cell_traces, covering, first_of, marks, ranked
from training.retention.decisions import CloseCall, settled

COSINE_MARGIN = 1e-5
# A key merged into the sink would double its weight.
FORCED_KEYS = 2


class Table(TypedDict):
    mode: str
    cosine: float
    block: int
    coverage: float
    # By layer and query head.
    tau: list[list[float]]


class Artifact(TypedDict):
    tables: list[Table]


def scan(rows: Tensor, segment: int, cosine: float, forced: int = 0) -> Tensor:
    """For each anchor the length of its run, and 0 for every other row."""
    directions = nn.functional.normalize(rows, dim=-1)
    cosines, zero = (directions @ directions.T).numpy(), (~rows.any(-1)).tolist()
    runs, anchor = [0] * len(rows), 0
    for row in range(len(rows)):
        if row % segment == 0 or row < forced or zero[row] or zero[anchor]:
            anchor = row
        elif abs(cosines[row, anchor] - cosine) < COSINE_MARGIN:
            raise CloseCall(f"a cosine lies on the threshold {cosine}")
        elif cosines[row, anchor] < cosine:
            anchor = row
        runs[anchor] += 1
    return torch.tensor(runs, dtype=torch.float64)


@dataclass(frozen=True, kw_only=True)
class Delta(Dynamic):
    mode: Literal["dpxa", "kv", "xattention"] = "dpxa"
    cosine: float | None = None
    block: int = 64
    segment: int = 512
    pack: int = 32
    exact: int = 64
    coverage: float = 0.9
    tau: float | None = None
    counts: Literal["off", "on"] = "off"
    cell: int = 8
    raw: float = 0.1
    artifact: Artifact | None = None

    @property
    def threshold(self) -> float:
        if self.cosine is not None:
            return self.cosine
        return 0.75 if self.mode == "dpxa" else 0.83

    def tau_of(self, layer: int, head: int) -> float:
        if self.tau is not None:
            return self.tau
        wanted = (self.mode, self.threshold, self.block, self.coverage)
        for table in self.artifact["tables"] if self.artifact else []:
            if (table["mode"], table["cosine"], table["block"], table["coverage"]) == wanted:
                return table["tau"][layer][head]
        return self.coverage

    def key_runs(self, group: Group) -> Tensor:
        runs = scan(group.keys, self.segment if self.mode == "kv" else self.block, self.threshold, FORCED_KEYS)
        group.note("key anchors", runs > 0)
        return runs

    def anchor_weights(self, group: Group) -> Tensor:
        """DPXA's estimate of each tile's share, as [query heads, tiles, tiles]."""
        keys = self.key_runs(group)
        rows = torch.stack([scan(queries, self.block, self.threshold) for queries in group.queries])
        group.note("query anchors", rows > 0)
        if self.counts == "off":
            keys, rows = keys.sign(), rows.sign()
        shares = in_blocks((group.logits() + keys.log()).softmax(-1), self.block).sum(-1)
        weighted = in_blocks(shares * rows[..., None], self.block, dim=-2).sum(-2)
        return weighted / in_blocks(rows, self.block).sum(-1, keepdim=True)

    def antidiagonal_weights(self, group: Group) -> Tensor:
        """XAttention's estimate, in the same shape."""
        rows, keys = group.grid(self.cell, self.cell)
        scores = cell_traces(group, self.cell, antidiagonal=True).masked_fill(keys > rows, -torch.inf) / self.cell
        per_tile = self.block // self.cell
        shares = in_blocks(scores.softmax(-1), per_tile).sum(-1)
        return torch.stack([tile.mean(1) for tile in shares.split(per_tile, dim=1)], dim=1)

    def heaviest(self, weights: list[float], chosen: set[int], own: int) -> set[int]:
        order = ranked(weights, list(chosen - {own}))
        return {own, *first_of(order, math.ceil(settled(self.raw * len(order))), weights)}

    def by_tiles(self, group: Group) -> Tensor:
        dpxa = self.mode == "dpxa"
        weights = self.anchor_weights(group) if dpxa else self.antidiagonal_weights(group)
        anchors = None if dpxa else self.key_runs(group).log()
        rows, keys = group.grid(self.block, self.block)
        biases = []
        for head, tiles in zip(group.heads, weights.tolist(), strict=True):
            tau = self.tau_of(group.layer, head)
            chosen = [covering(row[: own + 1], tau, {0, own}) for own, row in enumerate(tiles)]
            group.note("tiles", marks(chosen)[(keys > 0) & (keys < rows)])
            bias = only(group.expand(marks(chosen), self.block, self.block))
            if anchors is not None:
                raw = marks([self.heaviest(row, chosen[own], own) for own, row in enumerate(tiles)])
                bias = torch.where(group.expand(raw, self.block, self.block), 0, bias + anchors)
            biases.append(bias)
        return torch.stack(biases)

    def packed_history(self, group: Group) -> Tensor:
        runs = self.key_runs(group)
        pack_starts = runs.nonzero().flatten().tolist()[:: self.pack]
        raw_from = [
            max((position for position in pack_starts if position <= first - self.exact), default=0)
            for first in range(0, len(group), self.block)
        ]
        rows, keys = group.grid()
        return torch.where(keys < torch.tensor(raw_from)[rows // self.block], runs.log(), 0)

    def select(self, group: Group) -> Tensor:
        return self.packed_history(group) if self.mode == "kv" else self.by_tiles(group)
