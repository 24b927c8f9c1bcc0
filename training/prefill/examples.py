"""Small worked examples and identities that each method must reproduce."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from training.prefill import bfla, delta, sale
from training.prefill.bfla import Bfla
from training.prefill.delta import Delta
from training.prefill.hasa import Hasa
from training.prefill.pattern import Group, Pattern, in_blocks
from training.prefill.sale import Sale
from training.prefill.trianglemix import TriangleMix
from training.retention.examples import assert_near, numbers
from training.sparse.examples import noise


def blank(n: int) -> Group:
    return Group(torch.zeros(1, n, 1), torch.zeros(n, 1), scale=1, n=n)


def noisy(n: int) -> Group:
    rows = noise(3, n, 8)
    return Group(rows[:2], rows[2], scale=1, n=n)


def seen(pattern: Pattern, group: Group) -> Tensor:
    return (group.logits() + pattern.bias(group)).isfinite()


def skipped(pattern: Pattern, group: Group) -> int:
    return int(group.logits().isfinite().sum() - seen(pattern, group).sum())


def check_grows(group: Group, *patterns: Pattern) -> None:
    """Each reads more than the one before, and all that it read. The last reads everything."""
    masks = [seen(pattern, group) for pattern in patterns]
    for fewer, more in zip(masks, masks[1:], strict=False):
        assert (fewer <= more).all() and (fewer < more).any()
    assert masks[0][..., 0].all() and skipped(patterns[-1], group) == 0


def check_trianglemix() -> None:
    small = TriangleMix(start=0, sink=1, window=2, last=2)
    assert seen(small, blank(8))[0].sum(-1).tolist() == [1, 2, 3, 3, 3, 3, 7, 8]
    assert skipped(replace(small, start=1), blank(8)) == 0
    assert [skipped(TriangleMix(start=0), blank(n)) for n in (648, 649)] == [0, 1]
    assert seen(TriangleMix(start=0), blank(4096)).sum() == 2_444_580


def check_hasa() -> None:
    small = Hasa(segment=2, tail=2, sink=0)
    assert seen(small, blank(8))[0].sum(-1).tolist() == [1, 2, 1, 2, 1, 2, 7, 8]
    assert seen(replace(small, sink=1), blank(8))[0].sum(-1).tolist() == [1, 2, 2, 3, 2, 3, 7, 8]
    assert skipped(replace(small, segment=8), blank(8)) == skipped(replace(small, tail=8), blank(8)) == 0


def check_bfla() -> None:
    keys = numbers(1, 0, 0, 1, 2, 2, 0, 0, 0, -1, 1, 0, 1, 1, 0, 1)
    queries = numbers((0,) * 12 + (1, 1, 0, 1), (0,) * 12 + (-1, -2, 2, 0))
    group, method = Group(queries[..., None], keys[:, None], scale=1, n=16), Bfla(block=4, group=2, mass=0.9)
    assert method.scores(group)[:, 3].tolist() == [[1, 4, 1, 2], [2, 4, 2, 2]]
    assert_near(method.scores(group)[0, 3].softmax(-1), 0.0403, 0.8098, 0.0403, 0.1096)
    assert method.by_mass(group)[:, 3].int().tolist() == [[0, 1, 0, 1], [1, 1, 1, 0]]
    # A group that is all padding does not score 0.
    assert method.scores(Group(-torch.ones(1, 5, 1), torch.ones(5, 1), scale=1, n=5))[0, 1].tolist() == [-1, -1]
    # MurmurHash3's published hashes of no bytes, under the seeds 1 and 2³² - 1.
    assert [bfla.mix(seed) for seed in (1, 0xFFFFFFFF)] == [0x514E28B7, 0x81F16F39]

    method = Bfla(block=4, group=2, mass=0.5, local=0, stride=0, dense_below=0)
    check_grows(noisy(50), method, replace(method, mass=0.9), replace(method, mass=1))
    for everything in (replace(method, random=1), replace(method, stride=1), replace(method, local=48)):
        assert skipped(everything, noisy(50)) == 0


def check_sale() -> None:
    cutoff = sale.cutoffs(numbers(2, 0, 1), numbers(0.004))
    assert_near(cutoff, -3.1139)
    assert (numbers(-3.0, -3.2) >= cutoff).tolist() == [True, False]
    query, key = numbers(0.7, -0.32, 0.1, 0), numbers(1.4, 0.45, -0.95, 0.25)
    integers, scales, _ = sale.quantize(torch.stack([query, key]), bits=4)
    assert integers.tolist() == [[7, -3, 1, 0], [7, 2, -5, 1]]
    assert_near(scales[:, 0], 0.1, 0.2)
    # With their opposites beside them, the means are zero.
    pair = Group(torch.stack([query, -query])[None], torch.stack([key, -key]), scale=0.5, n=2)
    assert_near(Sale(bits=4).estimates(pair)[0][0, 0, 0], 0.38)
    assert_near(pair.logits()[0, 0, 0], 0.3705)

    group, method = noisy(50), Sale(block=4, key_block=2, local=8, tau=0.5, dense_below=0)
    assert ((replace(method, bits=30).estimates(group)[0] - group.logits()).tril().abs() < 1e-6).all()
    assert group.logits().softmax(-1)[~seen(replace(method, bits=30), group)].max() < 0.5
    assert seen(method, group).equal(seen(method, replace(group, keys=group.keys + 3 * noise(8))))
    check_grows(group, method, replace(method, tau=0.1), replace(method, tau=0))
    assert skipped(replace(method, local=48), noisy(48)) == 0


def check_delta() -> None:
    keys, values = numbers((1, 0), (0.9, 0.3), (0.7, 0.7), (0.6, 0.8), (0, 1)), numbers(1, 2, 3, 4, 5)
    runs, logits = delta.scan(keys, segment=512, cosine=0.83), keys[:, 0] / math.sqrt(2)
    assert runs.tolist() == [2, 0, 2, 0, 1]
    assert delta.scan(keys, segment=3, cosine=0.83).tolist() == [2, 0, 1, 1, 1]
    assert delta.scan(keys, segment=512, cosine=0.83, forced=2).tolist() == [1, 2, 0, 1, 1]
    weights = (logits + runs.log()).softmax(-1)
    assert_near(weights, 0.48653, 0, 0.39353, 0, 0.11995)
    assert_near(torch.stack([weights, logits.softmax(-1)]) @ values, 2.2668, 2.7011)
    repeated = torch.arange(5).repeat_interleave(runs.long())
    assert (logits[repeated].softmax(-1) @ values[repeated]).allclose(weights @ values)

    group, method = noisy(48), Delta(block=4, cosine=0.1, segment=16, pack=3, exact=2, cell=2, dense_below=0)
    packed = replace(method, mode="kv")
    # Anchors and raw keys stand for every token up to the row, once.
    assert packed.bias(group).exp().tril().sum(-1).round().tolist() == list(range(1, 49))
    assert skipped(packed, group) > 0 and not replace(packed, cosine=1.1).bias(group).any()
    true_masses = in_blocks(group.logits().softmax(-1), 4).sum(-1).unflatten(1, (-1, 4)).mean(2)
    assert replace(method, cosine=1.1).anchor_weights(group).allclose(true_masses)
    # A cell of one is a logit.
    assert replace(method, cell=1).antidiagonal_weights(group).allclose(true_masses)
    for tiled in (method, replace(method, counts="on"), replace(method, mode="xattention", raw=1)):
        check_grows(group, *(replace(tiled, tau=tau) for tau in (0.5, 0.8, 1)))


def check() -> None:
    check_trianglemix()
    check_hasa()
    check_bfla()
    check_sale()
    check_delta()
