"""LTE, from "Alleviating Forgetfulness of Linear Attention by Hybrid Sparse Attention and Contextualized Learnable
Token Eviction"."""

from typing import Unpack

import torch
from torch import Tensor, nn

from training.model.attention import CommonSettings, GroupedAttention, join_heads, split_heads, within_window
from training.model.config import Config

# A score depends on this many tokens to each side.
REACH = 6
THRESHOLD = 0.5


class Scorer(nn.Module):
    """For each cache head, three convolutions of 3 taps, 2 tokens apart, and then a linear map."""

    def __init__(self, heads: int, head_dim: int) -> None:
        super().__init__()
        self.heads = heads
        self.conv1 = nn.Linear(3 * 2 * head_dim, heads * head_dim)
        self.conv2 = nn.Linear(3 * head_dim, heads * head_dim // 2)
        self.conv3 = nn.Linear(3 * head_dim // 2, heads * head_dim // 4)
        self.score = nn.Linear(head_dim // 4, heads)

    def per_head(self, layer: nn.Linear, x: Tensor) -> Tensor:
        return x @ layer.weight.unflatten(0, (self.heads, -1)).mT + layer.bias.view(self.heads, 1, -1)

    def forward(self, keys: Tensor, values: Tensor) -> Tensor:
        """[batch, cache heads, tokens − REACH], from keys before RoPE. The last tokens have no score yet."""
        x = nn.functional.pad(torch.cat([keys, values], dim=-1), (0, 0, REACH, 0))
        for layer in (self.conv1, self.conv2, self.conv3):
            taps = torch.cat([x[:, :, :-4], x[:, :, 2:-2], x[:, :, 4:]], dim=-1)
            x = nn.functional.silu(self.per_head(layer, taps))
        return self.per_head(self.score, x)[..., 0].sigmoid()


def drop_times(scores: list[float], length: int, sinks: int, window: int, capacity: int) -> list[int]:
    """For each of a head's tokens, the first query that does not read it; `length` if there is none."""
    times = [length] * length
    store: list[int] = []
    for leaving in range(sinks, length - window):
        dropped = leaving
        if scores[leaving] > THRESHOLD:
            store.append(leaving)
            if len(store) <= capacity - sinks:
                continue
            # The newest loses a tie, so a token must beat the store's minimum to enter.
            dropped = min(store, key=lambda token: (scores[token], -token))
            store.remove(dropped)
        times[dropped] = leaving + window
    return times


class EvictingAttention(GroupedAttention):
    """One softmax over the sinks, a window, and a capped store of the tokens that a scorer retains."""

    def __init__(
        self, config: Config, head_dim: int, sinks: int, window: int, capacity: int, **common: Unpack[CommonSettings]
    ) -> None:
        super().__init__(config, head_dim, **common)
        if head_dim % 4:
            raise ValueError(f"head_dim must be a multiple of 4, not {head_dim}")
        if window <= 2 * REACH:
            raise ValueError(f"window must be at least {2 * REACH + 1}, not {window}")
        if capacity < sinks:
            raise ValueError(f"capacity includes the {sinks} sinks, so it cannot be {capacity}")
        self.sinks, self.window, self.capacity = sinks, window, capacity
        self.scorer = Scorer(self.cache_heads, head_dim)

    def project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return split_heads(self.k_proj(x), self.cache_heads), split_heads(self.v_proj(x), self.cache_heads)

    def visible(self, scores: Tensor, length: int) -> Tensor:
        """[batch, cache heads, queries, keys]. Training has no cap: a penalty on the scores stands in for it."""
        positions = torch.arange(length)
        if self.training:
            kept = nn.functional.pad(scores > THRESHOLD, (0, length - scores.shape[-1])) | (positions < self.sinks)
            return (kept[:, :, None] | within_window(length, self.window)).tril()
        heads = scores.flatten(0, 1).tolist()
        times = torch.tensor([drop_times(head, length, self.sinks, self.window, self.capacity) for head in heads])
        return (positions[:, None] < times.view(*scores.shape[:2], 1, length)).tril()

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[1]
        keys, values = self.project(x)
        # The scores' gradient stops here, so that only the scorer's own learning rate applies to it.
        scores = self.scorer(keys.detach(), values.detach())
        if self.training:
            # Straight through: a factor of 1, whose gradient <v, ∂L/∂v> goes to the score.
            values = (
                values * (1 + nn.functional.pad(scores - scores.detach(), (0, length - scores.shape[-1])))[..., None]
            )
        queries = self.rotate(split_heads(self.q_proj(x), self.query_heads))
        visible = self.per_query_head(self.visible(scores, length))
        return self.o_proj(join_heads(self.attend(queries, self.rotate(keys), values, visible)))
