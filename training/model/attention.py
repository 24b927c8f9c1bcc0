"""What the kinds of attention share, and those that differ only in how each query head gets its keys and values."""

from typing import NotRequired, TypedDict, Unpack

import torch
from torch import Tensor, nn

from training.model.config import Config


class GroupedNorm(nn.Module):
    """RMSNorm over each of `groups` equal slices of the channels."""

    def __init__(self, size: int, epsilon: float, groups: int = 1) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(size))
        self.epsilon, self.groups = epsilon, groups

    def forward(self, x: Tensor) -> Tensor:
        slices = x.float().unflatten(-1, (self.groups, -1))
        return (slices * (slices.square().mean(-1, keepdim=True) + self.epsilon).rsqrt()).flatten(-2) * self.weight


def split_heads(x: Tensor, heads: int) -> Tensor:
    """[batch, tokens, heads × width] to [batch, heads, tokens, width]."""
    return x.unflatten(-1, (heads, -1)).transpose(1, 2)


def join_heads(heads: Tensor) -> Tensor:
    return heads.transpose(1, 2).flatten(2)


def unit_length(x: Tensor, epsilon: float) -> Tensor:
    return x * (x.square().sum(-1, keepdim=True) + epsilon).rsqrt()


def within_window(length: int, window: int) -> Tensor:
    """[queries, keys]: the query's own token, and the `window` − 1 before it."""
    return torch.ones(length, length, dtype=torch.bool).tril().triu(1 - window)


class CommonSettings(TypedDict):
    scale: float
    rope_frequencies: list[float] | list[list[float]]
    output_bias: NotRequired[bool]


class Attention(nn.Module):
    """Causal softmax attention over the heads that a kind's `heads` makes."""

    def __init__(
        self,
        config: Config,
        value_dim: int,
        scale: float,
        rope_frequencies: list[float] | list[list[float]],
        output_bias: bool = False,
    ) -> None:
        super().__init__()
        self.query_heads, self.cache_heads = config.num_attention_heads, config.num_key_value_heads
        self.scale = scale
        self.frequencies = torch.atleast_2d(torch.tensor(rope_frequencies, dtype=torch.float32, device="cpu"))
        self.rotary_dim = 2 * self.frequencies.shape[1]
        self.o_proj = nn.Linear(self.query_heads * value_dim, config.hidden_size, output_bias)

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Queries, keys and values, each [batch, query heads, tokens, width]."""
        raise NotImplementedError

    def per_query_head(self, heads: Tensor) -> Tensor:
        copies = self.query_heads // heads.shape[1]
        return heads if copies == 1 else heads.repeat_interleave(copies, dim=1)

    def rotate(self, heads: Tensor, positions: Tensor | None = None) -> Tensor:
        """RoPE on the last `rotary_dim` channels. Heads share the lists of frequencies out in order."""
        frequencies = self.frequencies.repeat_interleave(heads.shape[1] // len(self.frequencies), dim=0)
        positions = torch.arange(heads.shape[2]) if positions is None else positions
        angles = positions[:, None] * frequencies[:, None, :]
        cos, sin = angles.cos().to(heads.dtype), angles.sin().to(heads.dtype)
        pairs = self.rotary_dim // 2
        kept, first, second = heads.split([heads.shape[-1] - 2 * pairs, pairs, pairs], dim=-1)
        return torch.cat([kept, first * cos - second * sin, second * cos + first * sin], dim=-1)

    def attend(self, queries: Tensor, keys: Tensor, values: Tensor, visible: Tensor | None = None) -> Tensor:
        """Each query head's softmax over the keys that are `visible` to it: by default, those up to its own."""
        keys, values = self.per_query_head(keys), self.per_query_head(values)
        # PyTorch's fused kernel needs one width, and zeros change no product.
        width = max(keys.shape[-1], values.shape[-1])
        padded = (nn.functional.pad(part, (0, width - part.shape[-1])) for part in (queries, keys, values))
        mixed = nn.functional.scaled_dot_product_attention(
            *padded, attn_mask=visible, is_causal=visible is None, scale=self.scale
        )
        return mixed[..., : values.shape[-1]]

    def forward(self, x: Tensor) -> Tensor:
        return self.o_proj(join_heads(self.attend(*self.heads(x))))


class GroupedAttention(Attention):
    """MHA, GQA and MQA."""

    def __init__(self, config: Config, head_dim: int, bias: bool = False, **common: Unpack[CommonSettings]) -> None:
        super().__init__(config, head_dim, **common)
        self.q_proj = nn.Linear(config.hidden_size, self.query_heads * head_dim, bias)
        self.k_proj = nn.Linear(config.hidden_size, self.cache_heads * head_dim, bias)
        self.v_proj = nn.Linear(config.hidden_size, self.cache_heads * head_dim, bias)

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        queries = self.rotate(split_heads(self.q_proj(x), self.query_heads))
        keys = self.rotate(split_heads(self.k_proj(x), self.cache_heads))
        return queries, self.per_query_head(keys), self.per_query_head(split_heads(self.v_proj(x), self.cache_heads))


class TiedAttention(Attention):
    """GTA: the key is the start of the value, followed by a rotary key."""

    def __init__(
        self,
        config: Config,
        head_dim: int,
        bias: bool = False,
        rotary_bias: bool = False,
        private_rotary_keys: bool = False,
        **common: Unpack[CommonSettings],
    ) -> None:
        super().__init__(config, head_dim, **common)
        self.rotary_heads = self.cache_heads if private_rotary_keys else 1
        self.q_proj = nn.Linear(config.hidden_size, self.query_heads * head_dim, bias)
        self.kv_proj = nn.Linear(config.hidden_size, self.cache_heads * head_dim, bias)
        self.W_rope_k = nn.Linear(config.hidden_size, self.rotary_heads * self.rotary_dim, rotary_bias)

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        queries = self.rotate(split_heads(self.q_proj(x), self.query_heads))
        states = self.per_query_head(split_heads(self.kv_proj(x), self.cache_heads))
        rotary_keys = self.per_query_head(self.rotate(split_heads(self.W_rope_k(x), self.rotary_heads)))
        return queries, torch.cat([states[..., : -self.rotary_dim], rotary_keys], dim=-1), states


class LatentAttention(Attention):
    """MLA, GLA and GLA_q: each query head projects its key and value from its group's latent."""

    def __init__(
        self,
        config: Config,
        latent_dim: int,
        unrotated_dim: int,
        value_dim: int,
        bias: bool = False,
        private_rotary_keys: bool = False,
        latent_norm: bool = False,
        query_latent_dim: int | None = None,
        sliced_query_latent: bool = False,
        **common: Unpack[CommonSettings],
    ) -> None:
        super().__init__(config, value_dim, **common)
        self.latent_dim, self.unrotated_dim = latent_dim, unrotated_dim
        self.rotary_heads = self.cache_heads if private_rotary_keys else 1
        hidden, epsilon = config.hidden_size, config.rms_norm_eps

        self.W_dKV = nn.Linear(hidden, self.cache_heads * latent_dim + self.rotary_heads * self.rotary_dim, bias)
        up_rows = self.query_heads // self.cache_heads * (unrotated_dim + value_dim)
        for group in range(1, self.cache_heads + 1):
            self.add_module(f"kv_norm_{group}", GroupedNorm(latent_dim, epsilon) if latent_norm else nn.Identity())
            self.add_module(f"W_ukv_{group}", nn.Linear(latent_dim, up_rows, bias))

        query_rows = self.query_heads * (unrotated_dim + self.rotary_dim)
        self.has_query_latent = query_latent_dim is not None
        if query_latent_dim is None:
            self.q_proj = nn.Linear(hidden, query_rows, bias)
        else:
            slices = self.cache_heads if sliced_query_latent else 1
            self.W_dQ = nn.Linear(hidden, query_latent_dim, bias)
            self.q_norm = GroupedNorm(query_latent_dim, epsilon, slices)
            self.W_uQ_rope = nn.Linear(query_latent_dim // slices, query_rows, bias)

    def project_queries(self, x: Tensor) -> Tensor:
        if not self.has_query_latent:
            return self.q_proj(x)
        slices = self.q_norm(self.W_dQ(x)).chunk(self.q_norm.groups, dim=-1)
        # Slice γ feeds only the heads of group γ.
        return torch.cat([self.W_uQ_rope(part).chunk(len(slices), -1)[index] for index, part in enumerate(slices)], -1)

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        widths = [self.latent_dim] * self.cache_heads + [self.rotary_heads * self.rotary_dim]
        *latents, rotary_keys = self.W_dKV(x).split(widths, dim=-1)
        groups = [
            self.get_submodule(f"W_ukv_{group}")(self.get_submodule(f"kv_norm_{group}")(latent))
            for group, latent in enumerate(latents, start=1)
        ]
        keys, values = split_heads(torch.cat(groups, dim=-1), self.query_heads).tensor_split([self.unrotated_dim], -1)
        rotary_keys = self.per_query_head(self.rotate(split_heads(rotary_keys, self.rotary_heads)))
        queries = self.rotate(split_heads(self.project_queries(x), self.query_heads))
        return queries, torch.cat([keys, rotary_keys], dim=-1), values


class VirtualAttention(Attention):
    """MEA's compression: each key and value head is a fixed mix of fewer, virtual ones."""

    def __init__(
        self,
        config: Config,
        head_dim: int,
        virtual_key_heads: int,
        virtual_value_heads: int,
        bias: bool = False,
        **common: Unpack[CommonSettings],
    ) -> None:
        super().__init__(config, head_dim, **common)
        self.q_proj = nn.Linear(config.hidden_size, self.query_heads * head_dim, bias)
        self.k_proj = nn.Linear(config.hidden_size, virtual_key_heads * head_dim, bias)
        self.v_proj = nn.Linear(config.hidden_size, virtual_value_heads * head_dim, bias)
        # Only their weights are used, as [virtual heads, cache heads].
        self.k_mix = nn.Linear(self.cache_heads, virtual_key_heads, bias=False)
        self.v_mix = nn.Linear(self.cache_heads, virtual_value_heads, bias=False)

    def mix(self, projected: Tensor, weights: Tensor) -> Tensor:
        return self.per_query_head(torch.einsum("bmtd,ma->batd", split_heads(projected, len(weights)), weights))

    def heads(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        queries = self.rotate(split_heads(self.q_proj(x), self.query_heads))
        keys = self.rotate(self.mix(self.k_proj(x), self.k_mix.weight))
        return queries, keys, self.mix(self.v_proj(x), self.v_mix.weight)
