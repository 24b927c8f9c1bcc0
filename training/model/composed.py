"""Native MEA, from "Explicit Multi-head Attention for Inter-head Interaction in Large Language Models"."""

from typing import Unpack

from torch import Tensor

from training.model.attention import CommonSettings, GroupedNorm, VirtualAttention, join_heads
from training.model.config import Config


class ComposedAttention(VirtualAttention):
    """Each key and value head is a mix of all of them, and each query head's output is normed."""

    def __init__(
        self,
        config: Config,
        head_dim: int,
        norm_eps: float,
        norm_per_head: bool = False,
        bias: bool = False,
        **common: Unpack[CommonSettings],
    ) -> None:
        super().__init__(config, head_dim, config.num_key_value_heads, config.num_key_value_heads, bias, **common)
        gains = self.query_heads if norm_per_head else 1
        self.o_norm = GroupedNorm(gains * head_dim, norm_eps, gains)

    def forward(self, x: Tensor) -> Tensor:
        mixed = join_heads(self.attend(*self.heads(x)))
        return self.o_proj(self.o_norm(mixed.unflatten(-1, (-1, len(self.o_norm.weight)))).flatten(2))
