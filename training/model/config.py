"""A model's shape, with the keys of its config.json."""

from dataclasses import dataclass
from typing import Any

# One layer's `attention` object: its `kind`, and the keyword arguments of that kind's class.
AttentionSettings = dict[str, Any]


@dataclass(frozen=True)
class Config:
    vocab_size: int
    hidden_size: int
    intermediate_size: int
    num_attention_heads: int
    num_key_value_heads: int
    attention: list[AttentionSettings]
    max_position_embeddings: int = 2048
    rms_norm_eps: float = 1e-6
    tie_word_embeddings: bool = False
    mlp_bias: bool = False
