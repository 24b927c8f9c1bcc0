"""Small cases with known answers. They precede every calibration, whose packages may be of any version."""

from itertools import product

import numpy
import torch
from torch.testing import assert_close

from training.calibrate.attention import Heads, spanned
from training.calibrate.attention_trace import HISTORY, Trace
from training.calibrate.forecast_network import Network
from training.calibrate.influence import by_distance, influence
from training.calibrate.lte import far_attention, with_followers
from training.calibrate.retaining_head import loss_of
from training.calibrate.search import GAP, Geometry, Limits, cost_of
from training.calibrate.sparse_replay import last, replay


def check_locret_loss() -> None:
    loss = loss_of(torch.tensor([[1.0], [2.0], [4.0]]), torch.tensor([[1.5], [0.0], [4.0]]))
    assert_close(loss, torch.tensor(0.547917))


def check_lte_targets() -> None:
    """Against the whole matrix, over more than one strip."""
    tokens, window = 300, 20
    queries, keys = torch.randn(2, 4, tokens, 4, generator=torch.Generator().manual_seed(0))
    distances = torch.arange(tokens)[:, None] - torch.arange(tokens)
    weights = (queries @ keys.mT * 0.5).masked_fill(distances < 0, -torch.inf).softmax(-1)
    means = weights.masked_fill(distances < window, torch.nan).nanmean(1).unflatten(0, (2, 2)).mean(1)
    assert_close(far_attention(Heads(queries, keys, keys, 0.5), 2, window), means[:, :-window])
    assert with_followers(torch.tensor([0, 2, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0])).tolist() == [0, *[2] * 7, 1, 1, 1, 0]


def check_influence() -> None:
    probabilities, gradients = torch.tensor([0.5, 0.3, 0.2]), torch.tensor([1.0, -2.0, 3.0])
    estimated = influence(probabilities, gradients, epsilon=0)
    assert_close(estimated, torch.tensor([-0.5, 1.07143, -0.625]))
    without_each = probabilities * (1 - torch.eye(3))
    assert_close(estimated, (without_each / without_each.sum(1, keepdim=True) - probabilities) @ gradients)


def check_spans() -> None:
    rules = [(-1024, 1), (0, 0.125), (-1024, 0.125), (8192, 0)]
    assert [Geometry(64, 128).span(rule, 4000) for rule in rules] == [3008, 512, 128, 4032]


def check_mask_and_cost() -> None:
    """Against whole matrices, over more than one strip and with a partial last block."""
    tokens, block, span = 300, 8, 40
    queries, keys, values, gradients = torch.randn(4, 1, tokens, 4, generator=torch.Generator().manual_seed(0))
    heads = Heads(queries, keys, values, 0.5)
    row, column = torch.arange(tokens)[:, None], torch.arange(tokens)
    hidden = (column >= block) & (column // block <= row // block - (span // block - 1))
    logits = (queries @ keys.mT * 0.5).masked_fill(column > row, -torch.inf)
    assert_close(spanned(heads, span, block), logits.masked_fill(hidden, -torch.inf).softmax(-1) @ values)

    cells = influence(logits.softmax(-1), gradients @ values.mT)[0].abs()
    costs = Geometry(block, span).costs(by_distance(heads, gradients, block).double().numpy(), [(0, 0)], tokens)
    assert_close(torch.tensor(costs.item()), cells[hidden].sum() / cells[:, block:].sum())


def check_search() -> None:
    """Against every plan, the uniform ones included."""
    geometry, units, lengths = Geometry(64, 192), 4, [2000, 3000]
    rules = [(0.0, 0.0), (512, 0), (0, 0.25), (-1024, 0.75), (1024, 0.25), (0, 1)]
    costs = geometry.costs(numpy.random.default_rng(0).random((units, 32)) ** 4, rules, lengths[0])
    feasible = [
        plan
        for plan in product(range(len(rules)), repeat=units)
        if all(sum(min(geometry.span(rules[rule], n), n) for rule in plan) <= 0.4 * units * n for n in lengths)
    ]
    found = Limits(geometry.held(rules, lengths), 0.4 * units * numpy.array(lengths)).solve(costs)
    assert found is not None and found in feasible
    assert cost_of(found, costs) <= min(cost_of(plan, costs) for plan in feasible) / (1 - GAP)
    assert cost_of(found, costs) <= min(cost_of(plan, costs) for plan in feasible if len(set(plan)) == 1)


def check_replay() -> None:
    """Of 35 tied candidates among 41 even blocks, the first 8 go unread. The fifth layer's first row is dense."""
    even = torch.full((2, HISTORY + 1, 41), 1 / 41)
    rows, on_candidates, missed = replay(Trace(640, even, even[:, -1:], torch.arange(2), torch.tensor([0, 4])), last)
    assert_close(torch.cat([on_candidates, missed]), torch.tensor([35 / 41, 8 / 41]))
    assert_close(rows[:, -1], torch.tensor([[1 / 33] + [0] * 8 + [1 / 33] * 32, [1 / 41] * 41]))


def check_gate() -> None:
    """A gated channel sees the newest three rows and no others."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        network, history = Network(2, 2), torch.rand(1, HISTORY, 8)
        network.readout[0] = 0
        scores = network(history)
        history[:, :-3] = 0
        assert_close(network(history), scores)
        assert scores.max() > network(0 * history).max()


def run() -> None:
    check_locret_loss()
    check_lte_targets()
    check_influence()
    check_spans()
    check_mask_and_cost()
    check_search()
    check_replay()
    check_gate()


if __name__ == "__main__":
    run()
    print("All checks passed")
