"""Small examples, worked by hand, that each method must reproduce."""

import math

import torch
from torch import Tensor

from training.retention import chelsea, crystalcache, hbw_kv, locret, lte, moa, parallelcomp, vl_cache
from training.retention.decisions import best, newest_and_best
from training.retention.sequence import Unit


def numbers(*values: object) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def assert_near(actual: Tensor, *expected: float, within: float = 1e-4) -> None:
    assert (actual - numbers(*expected)).abs().max() < within, f"{actual} is not {expected}"


def check_hbw_kv() -> None:
    means = numbers(9, 7, 6, 6, 8, 2, 5, 3, 1, 0, 2, 1, 0, 6, 1, 1).view(-1, 2).mean(1)
    assert hbw_kv.choose_blocks(means, [(1, 4)], set()) == [0, 1, 2, 3]
    assert hbw_kv.choose_blocks(means, [(2, 4)], set()) == [0, 1, 5, 6]
    assert hbw_kv.choose_blocks(means, [(1, 2), (2, 2)], set()) == [0, 1, 2, 6]


def check_chelsea() -> None:
    keys = numbers((1, 0), (0.8, 0.6), (0, 1), (-1, 0))
    unit = Unit(keys, numbers(1, 2, 3, 4), keys, torch.arange(4), numbers(1, 3, 1, 1), torch.zeros(4))

    def output() -> Tensor:
        return (unit.keys.sum(1) / math.sqrt(2) + unit.degrees.log()).softmax(0) @ unit.values

    assert_near(output(), 2.07812)
    chelsea.merge_once(unit, range(4), chunk=4, most=1)
    assert unit.origins.tolist() == [1, 2, 3]
    assert_near(numbers(*unit.keys[0], unit.values[0], unit.degrees[0]), 0.85, 0.45, 1.75, 4)
    assert_near(output(), 2.04039)


def check_locret() -> None:
    scores = numbers(5, 1, 4, 2, 3, 0, 2.5, 0.5, 1.5, 0.2, 6, 0.1)
    held: list[int] = []
    for start, expected in ((0, [0, 1, 2, 3]), (4, [0, 2, 4, 7]), (8, [0, 2, 4, 10])):
        held += range(start, start + 4)
        held = [held[entry] for entry in locret.survivors(scores[held], 4, stabilizers=1, last=start == 8)]
        assert held == expected


def check_lte() -> None:
    scores = numbers(0.1, 0.9, 0.2, 0.6, 0.7, 0.5, 0.55, 0.8, 0.3, 0.95)
    for query, expected in ((6, [0, 1, 3, 4, 5]), (7, [0, 1, 4, 5, 6]), (9, [0, 1, 4, 7, 8])):
        assert lte.visible(scores, query, sinks=1, window=3, capacity=3) == expected


def check_crystalcache() -> None:
    assert_near(crystalcache.rarity(numbers(1, 10, 100)), 0.5906, 0.2943, 0.1781)
    assert_near(crystalcache.impact(numbers(2, 2), numbers(1, 100)), 6.906, 2.781, within=1e-3)
    edges = torch.zeros(12, 12)
    edges[0, 5], edges[9, 2] = 0.5, 0.7
    assert_near(numbers(crystalcache.link(edges, range(4), range(4, 12))), 0.15)
    central, rare = crystalcache.centrality(numbers(0.1, 0.4, 0.5, 1)), crystalcache.normalised(numbers(9, 3, 5, 4))
    assert_near(central, 0.0021, 0.1761, 0.5, 0.9996)
    assert_near(rare, 1, 0, 0.4425, 0.2435)
    assert crystalcache.dissolve([6, 8, 10, 5], torch.maximum(central, rare), 12) == [6, 0, 6, 5]
    assert crystalcache.dissolve([6, 8, 10, 5], torch.maximum(central, rare), 16) == [6, 0, 0, 5]


def check_vl_cache() -> None:
    rows = numbers((0.6, 0.004, 0.3, 0.002, 0.094, 0), (0.5, 0.001, 0.003, 0.006, 0.29, 0.2))
    assert_near(numbers(1 - vl_cache.density(rows[None], 0.01)), 0.3636)
    assert newest_and_best(rows.sum(0), 3, newest=1) == [0, 4, 5]
    densities = 1 - numbers(0.7, 0.9, 0.95, 0.99)
    assert (vl_cache.layer_shares(densities, 0.1, "paper") * 1000).floor().tolist() == [260, 86, 43, 10]
    assert_near(vl_cache.layer_shares(densities, 0.5, "paper"), 1, 0.4348, 0.2174, 0.0435)
    assert_near(vl_cache.layer_shares(densities, 0.5, "conserving"), 1, 0.625, 0.3125, 0.0625)


def check_moa() -> None:
    rules = [(-1024, 1), (0, 0.125), (-1024, 0.125), (8192, 0)]
    assert [moa.span(rule, 4000, block=64, min_span=128) for rule in rules] == [3008, 512, 128, 4032]


def check_parallelcomp() -> None:
    questions = numbers((0.5, 0.25), (0.1, 0.2), (0.8, 0.5), (0.4, 0.25)).log().tolist()
    surprises = numbers(*map(parallelcomp.surprise, questions))
    assert_near(surprises, 2.079, 3.912, 0.916, 2.303, within=1e-3)
    assert best(-surprises, 2) == [0, 2]
    means = numbers((0.4, 0.02, 0.08, 0.2, 0.05, 0.1), (0.3, 0.04, 0.06, 0.22, 0.02, 0.06)).mean(0)
    for zone, expected in ((None, [0, 3, 5]), ("sink", [2, 3, 5]), ("middle", [0, 2, 5])):
        dropped = parallelcomp.outliers_of(means, 0.1, zone, prefix=0, zone=1)
        assert parallelcomp.compress(means, dropped, 3, kernel=1) == expected


def check() -> None:
    check_hbw_kv()
    check_chelsea()
    check_locret()
    check_lte()
    check_crystalcache()
    check_vl_cache()
    check_moa()
    check_parallelcomp()
