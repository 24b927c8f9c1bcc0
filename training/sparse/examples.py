"""Small worked examples and identities that each method must reproduce."""

import math

import torch
from torch import Tensor

from training.retention.examples import assert_near, numbers
from training.sparse import attention_predictor, double_p, nsa, resa, top_k, top_theta
from training.sparse.sequence import entries_in, softmax_over


def noise(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(len(shape)))


def check_attention_predictor() -> None:
    def pool(row: Tensor) -> Tensor:
        return attention_predictor.pool(row[None, None], size=2)

    history = pool(numbers(0.30, 0.05, 0.02, 0.03, 0.20, 0.04, 0.06, 0.07, 0.08, 0.15))
    assert_near(history, 0.30, 0.03, 0.20, 0.07, 0.15)
    blocks = attention_predictor.next_blocks(history, attention_predictor.UNTRAINED["last"], sinks=1, local=1, count=1)
    kept = entries_in(blocks, 11, size=2)
    assert kept.nonzero().flatten().tolist() == [0, 1, 4, 5, 8, 9, 10]
    dense = numbers(0.25, 0.05, 0.02, 0.02, 0.16, 0.06, 0.10, 0.04, 0.05, 0.10, 0.15)
    assert_near(dense[kept].sum(), 0.82)
    assert_near(pool(softmax_over(dense.log(), kept)), 0.30488, 0, 0.19512, 0, 0.12195, 0.18293)
    assert_near(pool(dense), 0.25, 0.02, 0.16, 0.10, 0.10, 0.15)


def check_resa() -> None:
    keys = numbers((1, 0), (2, -1), (-2, 2), (0, 4), (0, -3), (1, -1), (0, 0), (-1, 1))
    queries, values = numbers((2, 0), (0, -2)), numbers(*range(8))
    scores = resa.block_scores(queries.mean(0, keepdim=True), keys, size=2)
    assert_near(scores, 3, -2, 4, 0)
    blocks = resa.choose_blocks(scores, count=2, sinks=0, local=1)
    assert blocks == [2, 3]
    logits = queries @ keys.T / math.sqrt(2)
    assert_near(softmax_over(logits, entries_in(blocks, 8, size=2)) @ values, 5.076495, 4.091298)
    assert_near(logits.softmax(-1) @ values, 1.838651, 3.879950)


def check_double_p() -> None:
    logits, values = numbers(3, 1, 1, 0, 0.5, 0.5, -2, -2)[None], numbers(1, 3, 4, 6, 5, 5, 10, 10)[None, :, None]
    members = torch.block_diag(*(torch.ones(1, size) for size in (2, 4, 2))).double()
    reading = double_p.attend(logits, values, members, 0.95, 0.6)
    assert_near(reading.shares, 0.682791, 0.304703, 0.012506)
    assert (reading.exact_entries, reading.approximated, reading.skipped) == (2, 1, 1)
    for p1, p2, output in ((0.95, 0.6, 2.082228), (0.95, 0.7, 2.065784), (1, 0.6, 2.154461), (1, 1, 2.137154)):
        assert_near(double_p.attend(logits, values, members, p1, p2).outputs, output)

    # Clusters of identical keys lose nothing when they are approximated.
    logits, values = noise(2, 3) @ members, noise(2, 8, 4)
    for p2 in (0.1, 0.5, 0.9):
        assert double_p.attend(logits, values, members, 1, p2).outputs.allclose(logits.softmax(-1)[:, None] @ values)

    # The centroids start at 0 and 2, and the second round takes the 2 back.
    keys = numbers(0, 0.5, 2, 9)[:, None]
    assert double_p.k_means(keys, size=2, iterations=1).tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]
    assert double_p.k_means(keys, size=2, iterations=2).tolist() == [[1, 1, 1, 0], [0, 0, 0, 1]]


def check_nsa() -> None:
    weights = numbers(0.05, 0.05, 0.1, 0.3, 0.2, 0.1, 0.05, 0.05, 0.05, 0.03, 0.02)
    scores = nsa.block_scores(weights, blocks=6, block=4, compress=4, stride=2)
    assert_near(scores, 0.15, 0.55, 0.80, 0.25, 0.18, 0.07)
    assert nsa.choose_blocks(scores, count=4, local=2) == [0, 2, 4, 5]
    second_block = [nsa.block_scores(one, 3, block=64, compress=32, stride=16)[1] for one in torch.eye(9).double()]
    assert second_block == [0, 0, 0, 1, 2, 2, 2, 1, 0]


def check_top_k() -> None:
    logits, values = numbers(1, 3, 0, 2, 2), numbers(10, 20, 30, 40, 50)
    assert_near(softmax_over(logits, top_k.highest(logits, 2)), 0, 0.731059, 0, 0.268941, 0)
    for k, output in ((1, 20), (2, 25.378828), (3, 30.597078), (9, 29.130440)):
        assert_near(softmax_over(logits, top_k.highest(logits, k)) @ values, output)


def check_top_theta() -> None:
    def pre(logits: Tensor, theta: float, sdc: str) -> Tensor:
        return top_theta.pre_weights(logits, numbers(theta), sdc, gamma=0.05, offline=numbers(0.185122))[0]

    logits, values = numbers(2, 1, 0, -1)[None], numbers(1, 2, 3, 4)
    for sdc, plain, compensated in (
        ("none", 1.268941, 1.268941),
        ("exact", 1.117680, 1.415687),
        ("offline", 1.117680, 1.415687),
        ("exp-threshold", 1.248575, 1.288700),
    ):
        assert_near(pre(logits, 0.5, sdc) @ values, plain)
        assert_near(top_theta.with_mean_value(pre(logits, 0.5, sdc), logits) @ values, compensated)
        assert_near(pre(logits, -math.inf, sdc) @ values, 1.507347)

    causal = noise(9, 9).masked_fill(torch.ones(9, 9).triu(1).bool(), -torch.inf)
    weights, _ = top_theta.post_weights(causal, 0.5 - causal.logsumexp(-1, keepdim=True))
    assert weights.allclose(pre(causal, 0.5, "exact")) and weights.sum(-1).min() < 0.9
    same_values = noise(4).expand(9, -1)
    assert (top_theta.with_mean_value(weights, causal) @ same_values).allclose(same_values)


def check() -> None:
    check_attention_predictor()
    check_resa()
    check_double_p()
    check_nsa()
    check_top_k()
    check_top_theta()
