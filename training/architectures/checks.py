"""Worked examples and identities that each architecture must reproduce: python -m training.architectures.checks"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from training.architectures import layers
from training.architectures.observe import native_sparse_reads
from training.architectures.retention_penalty import FACTOR, LEAST_WEIGHT, PERIOD, RetentionPenalty
from training.architectures.weights import random_model
from training.model import delta_net
from training.model.attention import split_heads, unit_length, within_window
from training.model.config import AttentionSettings, Config
from training.model.decoder import Decoder
from training.model.evicting import REACH, drop_times
from training.model.kinds import make_attention
from training.model.variants import gqa
from training.retention.examples import assert_near

HIDDEN, HEAD, LENGTH = 24, 8, 70
NO_ROTATION = {"rope_frequencies": [0.0]}


def noise(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


X = noise(1, LENGTH, HIDDEN)
TOKENS = torch.randint(50, (1, LENGTH), generator=torch.Generator().manual_seed(0))


def model_of(*attention: AttentionSettings) -> Decoder:
    return random_model(Config(50, HIDDEN, 16, 4, 2, list(attention)), seed=1)


def layer_of(attention: AttentionSettings, like: nn.Module | None = None) -> nn.Module:
    """A random layer, which shares with `like` the weights that both have."""
    layer = model_of(attention).model.layers[0].self_attn
    if like is not None:
        layer.load_state_dict(like.state_dict(), strict=False)
    return layer


def small_layer(attention: AttentionSettings, hidden: int, heads: int = 1, **weights: object) -> nn.Module:
    layer = make_attention(Config(1, hidden, 1, heads, heads, []), attention).requires_grad_(False).eval()
    for name, rows in weights.items():
        layer.get_submodule(name).weight.copy_(torch.as_tensor(rows))
    return layer


def assert_same(actual: Tensor, expected: Tensor) -> None:
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-4)


def check_mea() -> None:
    # A token holds its two component keys and then its two component values. The second token's query is (1, 2).
    x = torch.tensor([[[1.0, 0, 0, 1, 1, 0, 0, 2], [0, 1, 1, 1, 0, 1, 2, 0]]])
    rows = torch.eye(8)
    layer = small_layer(
        layers.mea(2) | NO_ROTATION | {"norm_eps": 0},
        hidden=8,
        heads=2,
        q_proj=rows[[5, 6, 5, 6]],
        k_proj=rows[:4],
        v_proj=rows[4:],
        k_mix=[[0.6, 0], [0.8, 1]],
        v_mix=[[1, 0], [0.25, 1]],
        o_proj=rows[:, :4],
    )
    assert_near(layer.attend(*layer.heads(x))[0, 0, 1], 0.635461, 0.864539)
    assert_near(layer(x)[0, 1, :2], 0.837570, 1.139507)

    mixing = layer_of(layers.mea(HEAD))
    folded = layer_of(gqa(HEAD), like=mixing)
    for target, mix in ((folded.k_proj, mixing.k_mix), (folded.v_proj, mixing.v_mix)):
        target.weight.copy_((mix.weight.T @ target.weight.view(2, -1)).view_as(target.weight))
    assert_same(mixing.attend(*mixing.heads(X)), folded.attend(*folded.heads(X)))


def check_tda_example() -> None:
    layer = small_layer(layers.tda(64), hidden=1)
    thresholds = layer.thresholds(8192)
    assert_near(thresholds[[0, 1, 2, 1023, 2047, 8191]], 0, 0.147176, 0.185288, 0.465412, 0.488128, 0.530652)
    weights = layer.weights([torch.tensor(view) - thresholds[2] for view in ((0.8, 0.1, 0.5), (0.3, 0.6, 0))])
    assert_near(weights, 0.371291, -0.085993, 0.099044)
    values = nn.functional.pad(torch.tensor([[1.0, 0], [0, 1], [1, 1]]), (0, 62))
    assert_near(layer.o_norm(weights @ values)[:2], 7.985388, 0.221575)
    directions = unit_length(noise(512, 64), 0)
    assert (directions @ directions.T > thresholds[:512, None]).tril(-1).sum(1).float().mean() <= layer.kappa


def check_tda_identities() -> None:
    both, single = layer_of(layers.tda(HEAD, beta=0.5)), layer_of(layers.tda(HEAD, views=1, beta=0.5))
    before = both(X)
    both.q_proj.weight *= 3
    both.k_proj.weight *= 0.25
    assert_same(both(X), before)

    single.v_proj, single.o_norm, single.o_proj = both.v_proj, both.o_norm, both.o_proj
    for name in ("q_proj", "k_proj"):
        views = both.get_submodule(name).weight.view(-1, 2, HEAD, HIDDEN)
        single.get_submodule(name).weight.copy_(views[:, 0].flatten(0, 1))
        views[:, 1] = views[:, 0]
    both.inhibition.fill_(-1)
    assert_same(both(X), single(X))
    both.inhibition.fill_(2)
    assert not both(X).any()
    assert not layer_of(layers.tda(HEAD, beta=10))(X)[:, 1:].any()


def check_nsa_example() -> None:
    layer = small_layer(layers.nsa(2, block=4, stride=2, selection=4, selected=4, window=1), hidden=1)
    probabilities = torch.tensor([0.05, 0.05, 0.1, 0.3, 0.2, 0.1, 0.05, 0.05, 0.05, 0.03, 0.02]).expand(1, 1, 24, -1)
    assert_near(layer.block_scores(probabilities)[0, 0, 23], 0.15, 0.55, 0.80, 0.25, 0.18, 0.07)
    assert layer.selected_tokens(probabilities)[0, 0, 23, ::4].nonzero().flatten().tolist() == [0, 2, 4, 5]
    assert layer.selected_tokens(0 * probabilities)[0, 0, 23, ::4].nonzero().flatten().tolist() == [0, 1, 4, 5]


def check_nsa_identities() -> None:
    dense = layer_of(gqa(HEAD))
    for gates, selected, window in (((0, 1, 0), LENGTH, 1), ((0, 0, 1), 3, LENGTH)):
        layer = layer_of(layers.simplified_nsa(HEAD, 8, selected, window) | {"gate_bias": True}, like=dense)
        layer.gate_proj.bias.copy_(torch.tensor(gates * 4).float().logit())
        assert_same(layer(X), dense(X))

    layer = layer_of(layers.nsa(HEAD, block=8, stride=4, selection=8, selected=5, window=6, mlp=8))
    probabilities, compressed = layer.compressed_branch(X, layer.queries(X))
    assert not compressed[:, :, :7].any()
    # Two query heads, each with block / stride.
    assert_near(layer.block_scores(probabilities)[:, :, 7:].sum(-1), 4)
    positions = torch.arange(LENGTH)
    own, blocks = positions // 8, layer.selected_tokens(probabilities)[0, :, :, ::8]
    assert (blocks.sum(-1) == (own + 1).clamp(max=5)).all()
    assert all(blocks[:, positions, forced].all() for forced in (0 * own, own, (own - 1).clamp(min=0)))
    assert (native_sparse_reads(layer, X) <= 4 * ((positions + 1) // 4 + 5 * 8 + 6)).all()


def check_lte_example() -> None:
    times = drop_times([0.1, 0.9, 0.2, 0.6, 0.7, 0.5, 0.55, 0.8, 0.3, 0.95], 10, sinks=1, window=3, capacity=3)
    for query, read in {6: [0, 1, 3, 4, 5, 6], 7: [0, 1, 4, 5, 6, 7], 9: [0, 1, 4, 7, 8, 9]}.items():
        assert [token for token in range(query + 1) if query < times[token]] == read
    # An equal score does not enter, and a higher one evicts the newest of equal minima.
    assert drop_times([0.6, 0.6, 0.6, 0.7, 0], 5, sinks=0, window=1, capacity=2) == [5, 4, 3, 5, 5]


def check_lte_scorer() -> None:
    layer = layer_of(layers.lte(HEAD, sinks=2, window=13, capacity=6))
    keys, values = layer.project(X)
    scores = layer.scorer(keys, values)

    channels = nn.functional.pad(torch.cat([keys, values], -1).mT.flatten(1, 2), (REACH, 0))
    for conv in (layer.scorer.conv1, layer.scorer.conv2, layer.scorer.conv3):
        kernel = conv.weight.unflatten(1, (3, -1)).mT
        channels = nn.functional.silu(nn.functional.conv1d(channels, kernel, conv.bias, dilation=2, groups=2))
    last = layer.scorer.score
    assert_same(scores, nn.functional.conv1d(channels, last.weight[..., None], last.bias, groups=2).sigmoid())

    keys[:, :, 30] += 1
    assert (layer.scorer(keys, values) != scores)[0].any(0).nonzero().flatten().tolist() == list(range(24, 37, 2))
    assert layer.visible(noise(1, 2, LENGTH - REACH).sigmoid(), LENGTH).sum(-1).max() == 13 + 6


def check_lte_identities() -> None:
    dense = layer_of(gqa(HEAD))
    layer = layer_of(layers.lte(HEAD, sinks=2, window=13, capacity=LENGTH), like=dense)
    assert_same(layer(X[:, :13]), dense(X[:, :13]))
    scores = layer.scorer(*layer.project(X))
    assert torch.equal(layer.train().visible(scores, LENGTH), layer.eval().visible(scores, LENGTH))
    streaming = (within_window(LENGTH, 13) | (torch.arange(LENGTH) < 2)).tril()
    assert (layer.visible(torch.full_like(scores, 0.5), LENGTH) == streaming).all()
    layer.scorer.score.bias.fill_(100)
    assert_same(layer(X), dense(X))

    # The straight-through gradient of a score is <v, ∂L/∂v>.
    with torch.enable_grad():
        queries, keys, values = (part.requires_grad_() for part in (*dense.heads(X)[:2], dense.v_proj(X)))
        mixed = dense.attend(queries, keys, split_heads(values, 2))
        dense.o_proj(mixed.transpose(1, 2).flatten(2)).square().sum().backward()
        passing = torch.ones_like(scores, requires_grad=True)
        layer.scorer.register_forward_hook(lambda *_: passing)
        layer.train()(X).square().sum().backward()
    assert_same(passing.grad, split_heads(values * values.grad, 2).sum(-1)[..., :-REACH])


def check_lte_penalty() -> None:
    """λ rises in a head over its capacity, falls to 0 in one under it, and holds in between."""
    penalty = RetentionPenalty(heads=3, capacity=40)
    scores = 0.75 * (torch.arange(80) < torch.tensor([[[80], [10], [39]]]))
    penalty.retained = torch.tensor([80.0, 10, 39])
    losses = [penalty(scores) for _ in range(PERIOD)]
    assert_near(losses[0] / LEAST_WEIGHT, 0.25 * (80 + 10 + 39))
    assert_near(penalty.weights / LEAST_WEIGHT, FACTOR, 0, 1)


def check_delta_net() -> None:
    keys, values = torch.tensor([[[[1, 0], [0.6, 0.8]]]]), torch.tensor([[[[2.0], [1]]]])
    gates = torch.tensor([[[[1], [0.5]]]])
    for form in (delta_net.recurrent, delta_net.chunked):
        columns = [form(query.expand_as(keys), keys, values, gates.log(), gates) for query in torch.eye(2)]
        assert_near(torch.cat(columns, -1).flatten(), 2, 0, 1.12, 0.16)
    assert_near(delta_net.convolve(torch.tensor([[[1.0], [2], [3]]]), torch.tensor([[10.0], [1]])).flatten(), 1, 12, 23)
    layer = layer_of(layers.delta_net(HEAD, 12))
    assert LENGTH > 2 * delta_net.CHUNK
    assert_same(layer.train()(X), layer.eval()(X))


def check_hasa_example() -> None:
    # A row is its query's first channel, its logit and its value.
    layer = small_layer(
        layers.hasa(2, segment=2, tail=2) | NO_ROTATION | {"scale": 1},
        hidden=3,
        q_proj=[[1, 0, 0], [0, 0, 0]],
        k_proj=[[0, 1, 0], [0, 0, 0]],
        v_proj=[[0, 0, 1], [0, 0, 0]],
        o_proj=torch.eye(3, 2),
    )
    assert layer.visible(8, 8, summaries=0).sum(1).tolist() == [1, 2, 1, 2, 1, 2, 7, 8]
    x = torch.tensor([[[1.0, 9, 9], [1, 9, 9], [1, 1, 1], [1, 2, 2]]])
    assert_near(layer(x, 8, torch.tensor([[[0.0, 0, 4]]]))[0, 3, 0], 1.9353)
    assert_near(layer(x, 8)[0, 3, 0], 1.7311)


def check_hasa_identities() -> None:
    def like(source: Decoder, attention: AttentionSettings) -> Decoder:
        model = Decoder(replace(source.config, attention=[attention] * len(source.config.attention)))
        model.load_state_dict(source.state_dict())
        return model

    dense = model_of(gqa(HEAD), gqa(HEAD))
    for segment, tail in ((LENGTH, 1), (8, LENGTH)):
        assert_same(like(dense, layers.hasa(HEAD, segment, tail))(TOKENS), dense(TOKENS))
    # The first layer has no summaries, so there a segment is as if alone.
    shallow = model_of(gqa(HEAD))
    assert_same(like(shallow, layers.hasa(HEAD, 8, 4))(TOKENS)[:, 16:24], shallow(TOKENS[:, 16:24]))

    # In the second, segment 2 is as if it followed one token: the first layer's output for the means before it.
    first, second = dense.model.layers
    embedded = dense.model.embed_tokens(TOKENS)
    summary = first(torch.stack([embedded[:, :8].mean(1), embedded[:, 8:16].mean(1)], dim=1))[:, -1:]
    stream = second(torch.cat([summary, first(embedded[:, 16:24])], dim=1))[:, 1:]
    assert_same(like(dense, layers.hasa(HEAD, 8, 4))(TOKENS)[:, 16:24], dense.lm_head(dense.model.norm(stream)))


def check_el_attention() -> None:
    """The prompt is cached as x, and a generated token as its key and value. The query is 1."""
    prompt, generated = torch.eye(2), torch.ones(1, 2)
    key, key_bias, value, value_bias = torch.tensor([1.0, 2]), 0.5, torch.tensor([3.0, -1]), 1
    ordinary = small_layer(gqa(2) | NO_ROTATION | {"scale": 1, "bias": True}, hidden=2, o_proj=torch.eye(2))
    for projection, row, bias in (("q", 0 * key, 1), ("k", key, key_bias), ("v", value, value_bias)):
        ordinary.get_submodule(f"{projection}_proj").weight.copy_(torch.stack([row, 0 * row]))
        ordinary.get_submodule(f"{projection}_proj").bias.copy_(torch.tensor([bias, 0]))
    x = torch.cat([prompt, generated])
    on_prompt, on_generated = (x @ key + key_bias).softmax(0).split(2)
    absorbed = (
        value @ (on_prompt @ prompt) + on_prompt.sum() * value_bias + on_generated @ (generated @ value + value_bias)
    )
    assert_near(torch.stack([absorbed, ordinary(x[None])[0, 2, 0]]), 2.355845)


def check_causality() -> None:
    """A prefix gives the same rows, so no chunking can matter."""
    for attention in (
        layers.mea(HEAD),
        layers.tda(HEAD, beta=0.5),
        layers.nsa(HEAD, block=8, stride=4, selection=8, selected=4, window=6, mlp=8),
        layers.simplified_nsa(HEAD, block=8, selected=4, window=6),
        layers.lte(HEAD, sinks=1, window=13, capacity=4),
        layers.delta_net(HEAD, 12),
        layers.hasa(HEAD, segment=8, tail=12),
    ):
        model = model_of(attention, attention)
        whole = model(TOKENS)
        for length in (1, 7, 8, 9, 14, 41, 60):
            assert_same(model(TOKENS[:, :length], LENGTH), whole[:, :length])


@torch.no_grad()
def check() -> None:
    check_mea()
    check_tda_example()
    check_tda_identities()
    check_nsa_example()
    check_nsa_identities()
    check_lte_example()
    check_lte_scorer()
    check_lte_identities()
    check_lte_penalty()
    check_delta_net()
    check_hasa_example()
    check_hasa_identities()
    check_el_attention()
    check_causality()


if __name__ == "__main__":
    torch.set_num_threads(1)
    check()
    print("All checks pass.")
