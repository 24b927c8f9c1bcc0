"""TDA and TRA, from "Threshold Differential Attention for Sink-Free, Ultra-Sparse, and Non-Dispersive Language
Modeling"."""

import torch
from torch import Tensor, nn

from training.model.attention import Attention, GroupedNorm, join_heads, split_heads, unit_length
from training.model.config import Config


class ThresholdedAttention(Attention):
    """No softmax: a weight is a power of what a cosine has above a threshold, less the same of a second view."""

    def __init__(
        self,
        config: Config,
        head_dim: int,
        rope_frequencies: list[float],
        views: int,
        power: int,
        beta: float,
        kappa: float,
        norm_eps: float,
        output_bias: bool = False,
    ) -> None:
        super().__init__(config, head_dim, 1.0, rope_frequencies, output_bias)
        if views not in (1, 2) or power not in (1, 2, 3, 4):
            raise ValueError(f"views must be 1 or 2 and power 1 to 4, not {views} and {power}")
        if kappa <= 0:
            raise ValueError(f"kappa must be positive, not {kappa}")
        self.head_dim, self.views, self.power, self.beta, self.kappa = head_dim, views, power, beta, kappa
        self.q_proj = nn.Linear(config.hidden_size, self.query_heads * views * head_dim, bias=False)
        self.k_proj = nn.Linear(config.hidden_size, self.cache_heads * views * head_dim, bias=False)
        self.v_proj = nn.Linear(config.hidden_size, self.cache_heads * head_dim, bias=False)
        self.o_norm = GroupedNorm(head_dim, norm_eps)
        if views == 2:
            self.inhibition = nn.Parameter(torch.tensor([0.5]))

    def thresholds(self, length: int) -> Tensor:
        logarithms = (torch.arange(1, length + 1) / self.kappa).log().clamp(min=0)
        return self.beta * (2 * logarithms / self.head_dim).sqrt()

    def directions(self, projected: Tensor, heads: int) -> list[Tensor]:
        views = split_heads(projected, heads).chunk(self.views, dim=-1)
        return [self.per_query_head(unit_length(self.rotate(view), 1e-12 * self.head_dim)) for view in views]

    def excesses(self, x: Tensor) -> list[Tensor]:
        """For each view, cosine − threshold as [batch, query heads, queries, keys]. It is below 0 for later keys."""
        length = x.shape[1]
        bars = self.thresholds(length)[:, None] + torch.full((length, length), 2.0).triu(1)
        queries = self.directions(self.q_proj(x), self.query_heads)
        keys = self.directions(self.k_proj(x), self.cache_heads)
        return [query @ key.mT - bars for query, key in zip(queries, keys, strict=True)]

    def weights(self, excesses: list[Tensor]) -> Tensor:
        first, *second = (excess.relu() ** self.power for excess in excesses)
        return first - self.inhibition.clamp(0, 1) * second[0] if second else first

    def forward(self, x: Tensor) -> Tensor:
        values = self.per_query_head(split_heads(self.v_proj(x), self.cache_heads))
        return self.o_proj(join_heads(self.o_norm(self.weights(self.excesses(x)) @ values)))
