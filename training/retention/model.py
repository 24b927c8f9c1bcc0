"""A fixture's model in float64, cut open around attention so that a cache can go between."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM

from training.calibrate.cache_entries import entries_of
from training.model import checkpoint
from training.model.attention import Attention, GroupedAttention, LatentAttention, TiedAttention


@dataclass(frozen=True)
class Block:
    norm: Callable[[Tensor], Tensor]
    # Queries, keys and values before RoPE, each [query heads, tokens, width].
    project: Callable[[Tensor], list[Tensor]]
    # From the attention's input and the rotated keys, the key columns that each unit caches: [units, tokens, width].
    key_columns: Callable[[Tensor, Tensor], Tensor]
    # From the attention's input, all that each unit caches, before RoPE: [tokens, units, width].
    entries: Callable[[Tensor], Tensor]
    # Turns a rotated query into one over its unit's key columns: [query heads, width, columns].
    absorption: Tensor
    # From the stream and the heads' outputs, the next stream.
    finish: Callable[[Tensor, Tensor], Tensor]
    # One row, or one for each cache head.
    frequencies: Tensor
    scale: float
    cache_heads: int
    units: int
    window: int | None = None


@dataclass(frozen=True)
class Model:
    embed: Callable[[Tensor], Tensor]
    blocks: list[Block]
    logits: Callable[[Tensor], Tensor]
    activation: Callable[[Tensor], Tensor]
    hidden_size: int

    @property
    def global_layers(self) -> list[int]:
        return [layer for layer, block in enumerate(self.blocks) if block.window is None]


def rotate(heads: Tensor, positions: Tensor, frequencies: Tensor) -> Tensor:
    """RoPE on the last channels of [heads, tokens, width]. Heads share the rows of frequencies out in order."""
    per_head = frequencies.float().repeat_interleave(len(heads) // len(frequencies), dim=0)
    angles = (positions[:, None] * per_head[:, None, :]).double()
    pairs = angles.shape[-1]
    kept, first, second = heads.split([heads.shape[-1] - 2 * pairs, pairs, pairs], dim=-1)
    cos, sin = angles.cos(), angles.sin()
    return torch.cat([kept, first * cos - second * sin, second * cos + first * sin], dim=-1)


def unit_count(attention: Attention) -> int:
    if isinstance(attention, GroupedAttention):
        return attention.cache_heads
    return attention.rotary_heads if isinstance(attention, TiedAttention | LatentAttention) else 1


def key_columns(attention: Attention, x: Tensor, keys: Tensor) -> Tensor:
    units = unit_count(attention)
    by_cache_head = keys[:: attention.query_heads // attention.cache_heads]
    unrotated, rotary = by_cache_head.tensor_split([-attention.rotary_dim], dim=-1)
    # With no unrotated part, the latent is only a value.
    if isinstance(attention, LatentAttention) and attention.unrotated_dim:
        latents = attention.W_dKV(x).split(attention.latent_dim, dim=-1)
        norms = [attention.get_submodule(f"kv_norm_{head + 1}") for head in range(attention.cache_heads)]
        unrotated = torch.stack([norm(latent) for norm, latent in zip(norms, latents, strict=False)])
    joined = unrotated.unflatten(0, (units, -1)).transpose(1, 2).flatten(2)
    return torch.cat([joined, rotary[:: attention.cache_heads // units]], dim=-1)


def absorption(attention: Attention, width: int) -> Tensor:
    heads, per_unit = attention.query_heads, attention.cache_heads // unit_count(attention)
    identity = torch.eye(width, dtype=torch.float64).expand(heads, -1, -1)
    unrotated, rotary = identity.tensor_split([-attention.rotary_dim], dim=-1)
    if isinstance(attention, LatentAttention) and attention.unrotated_dim:
        ups = torch.cat([attention.get_submodule(f"W_ukv_{head + 1}").weight for head in range(attention.cache_heads)])
        unrotated = unrotated @ ups.unflatten(0, (heads, -1))[:, : attention.unrotated_dim]
    # A query is zero over the columns of its unit's other cache heads.
    owners = torch.arange(heads) // (heads // attention.cache_heads) % per_unit
    return torch.cat([*(unrotated * (owners == head)[:, None, None] for head in range(per_unit)), rotary], dim=-1)


def decoder_block(layer: nn.Module) -> Block:
    attention = layer.self_attn
    width = attention.heads(layer.input_layernorm.weight[None, None])[0].shape[-1]
    return Block(
        norm=layer.input_layernorm,
        # As a batch of single tokens, all are at position 0, where RoPE changes nothing.
        project=lambda x: [part[:, :, 0].transpose(0, 1) for part in attention.heads(x[:, None])],
        key_columns=partial(key_columns, attention),
        entries=partial(entries_of, attention, units=unit_count(attention)),
        absorption=absorption(attention, width),
        finish=lambda stream, mixed: layer.add_mlp(stream + attention.o_proj(mixed)),
        frequencies=attention.frequencies,
        scale=attention.scale,
        cache_heads=attention.cache_heads,
        units=unit_count(attention),
    )


def load_decoder(folder: Path) -> Model:
    decoder = checkpoint.load(folder).double()
    inner = decoder.model
    head = inner.embed_tokens if decoder.config.tie_word_embeddings else decoder.lm_head
    return Model(
        embed=inner.embed_tokens,
        blocks=[decoder_block(layer) for layer in inner.layers],
        logits=lambda stream: inner.norm(stream) @ head.weight.T,
        activation=nn.functional.silu,
        hidden_size=decoder.config.hidden_size,
    )


def gemma_block(layer: nn.Module, frequencies: Tensor) -> Block:
    attention = layer.self_attn
    group = attention.num_key_value_groups

    def project(x: Tensor) -> list[Tensor]:
        queries, keys, values = (
            projection(x).unflatten(-1, (-1, attention.head_dim)).transpose(0, 1)
            for projection in (attention.q_proj, attention.k_proj, attention.v_proj)
        )
        shared = [part.repeat_interleave(group, dim=0) for part in (attention.k_norm(keys), values)]
        return [attention.q_norm(queries), *shared]

    def finish(stream: Tensor, mixed: Tensor) -> Tensor:
        stream = stream + layer.post_attention_layernorm(attention.o_proj(mixed))
        return stream + layer.post_feedforward_layernorm(layer.mlp(layer.pre_feedforward_layernorm(stream)))

    return Block(
        norm=layer.input_layernorm,
        project=project,
        key_columns=lambda _, keys: keys[::group],
        entries=partial(entries_of, attention, units=attention.config.num_key_value_heads),
        absorption=torch.eye(attention.head_dim, dtype=torch.float64).expand(
            attention.config.num_attention_heads, -1, -1
        ),
        finish=finish,
        frequencies=frequencies[None],
        scale=attention.scaling,
        cache_heads=attention.config.num_key_value_heads,
        units=attention.config.num_key_value_heads,
        window=attention.sliding_window,
    )


def load_gemma(folder: Path) -> Model:
    gemma = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).double()
    inner = gemma.model
    frequencies = [getattr(inner.rotary_emb, f"{kind}_inv_freq") for kind in gemma.config.layer_types]
    return Model(
        embed=inner.embed_tokens,
        blocks=[gemma_block(*pair) for pair in zip(inner.layers, frequencies, strict=True)],
        logits=lambda stream: gemma.lm_head(inner.norm(stream)),
        activation=inner.layers[0].mlp.act_fn,
        hidden_size=gemma.config.hidden_size,
    )
