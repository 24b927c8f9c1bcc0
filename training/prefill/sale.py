"""From "SALE: Low-bit Estimation for Efficient Sparse Attention in Long-context LLM Prefilling"."""

from dataclasses import dataclass
from typing import TypedDict

import torch
from torch import Tensor

from training.prefill.pattern import Dynamic, Group, block_maxima, only
from training.retention.decisions import CloseCall

UNCALIBRATED_TAU = 0.004
# Absolute, between an estimate and its cutoff.
LOGIT_MARGIN = 1e-4
# As a share of a vector's largest element: one so near a half step may be rounded either way.
ROUNDING_MARGIN = 5e-6


class Artifact(TypedDict):
    block: int
    keyBlock: int
    local: int
    bits: int
    rungs: list[float]
    error: float
    # By layer, query head and rung.
    errors: list[list[list[float]]]


def block_means(rows: Tensor, size: int) -> Tensor:
    """The mean of each row's block."""
    return torch.cat([block.mean(-2, keepdim=True).expand_as(block) for block in rows.split(size, dim=-2)], dim=-2)


def quantize(rows: Tensor, bits: int) -> tuple[Tensor, Tensor, Tensor]:
    """The integers, each row's scale, and 1 for each integer that might come out one away."""
    levels = 2 ** (bits - 1) - 1
    scales = rows.abs().amax(-1, keepdim=True) / levels
    steps = (rows / scales).nan_to_num(0)
    return steps.round(), scales, ((steps % 1 - 0.5).abs() < ROUNDING_MARGIN * levels).double()


def cutoffs(anchor_logits: Tensor, tau: Tensor) -> Tensor:
    return anchor_logits.logsumexp(-1, keepdim=True) + tau.log()


@dataclass(frozen=True, kw_only=True)
class Sale(Dynamic):
    block: int = 64
    dense_below: int = 3072
    key_block: int = 32
    local: int = 192
    bits: int = 8
    tau: float | None = None
    error: float | None = None
    artifact: Artifact | None = None

    def tau_of(self, layer: int, head: int) -> float:
        if self.tau is not None:
            return self.tau
        stored, shape = self.artifact, (self.block, self.key_block, self.local, self.bits)
        if not stored or (stored["block"], stored["keyBlock"], stored["local"], stored["bits"]) != shape:
            return UNCALIBRATED_TAU
        bound = stored["error"] if self.error is None else self.error
        ladder = zip(stored["rungs"], stored["errors"][layer][head], strict=True)
        return next((tau for tau, error in ladder if error < bound), 0)

    def estimates(self, group: Group) -> tuple[Tensor, Tensor]:
        """Of every logit, and how far another rounding could move each."""
        query_means, key_means = block_means(group.queries, self.block), block_means(group.keys, self.key_block)
        queries, query_scales, unsure_queries = quantize(group.queries - query_means, self.bits)
        keys, key_scales, unsure_keys = quantize(group.keys - key_means, self.bits)
        scales = query_scales * key_scales.T
        from_means = query_means @ (group.keys - key_means).T + group.queries @ key_means.T
        doubt = unsure_queries @ (keys.abs() + unsure_keys).T + queries.abs() @ unsure_keys.T
        return group.scale * (scales * (queries @ keys.T) + from_means), group.scale * scales * doubt

    def select(self, group: Group) -> Tensor:
        rows, keys = group.grid(self.block, self.key_block)
        anchors = (keys == 0) | (keys * self.key_block >= (rows + 1) * self.block - self.local)
        tau = torch.tensor([self.tau_of(group.layer, head) for head in group.heads], dtype=torch.float64)
        anchor_logits = group.logits() + only(group.expand(anchors, self.block, self.key_block))
        estimates, doubt = self.estimates(group)
        margins = estimates - cutoffs(anchor_logits, tau[:, None, None])
        kept, perhaps_kept = (
            anchors | (block_maxima(margins + sign * (doubt + LOGIT_MARGIN), self.block, self.key_block) >= 0)
            for sign in (-1, 1)
        )
        if not kept.equal(perhaps_kept):
            raise CloseCall("an estimate lies on its cutoff")
        group.note("screening", kept[:, ~anchors])
        return only(group.expand(kept, self.block, self.key_block))
