"""Gated DeltaNet, the linear layer that LTE's hybrids alternate with attention."""

import math

import torch
from torch import Tensor, nn

from training.model.attention import GroupedNorm, join_heads, split_heads, unit_length
from training.model.config import Config

CHUNK = 32


def recurrent(queries: Tensor, keys: Tensor, values: Tensor, log_decays: Tensor, rates: Tensor) -> Tensor:
    """S ← a·S·(I − β·k·kᵀ) + β·v·kᵀ and o = S·q. All are [batch, heads, tokens, width]; ln a and β have width 1."""
    state = queries.new_zeros(*queries.shape[:2], values.shape[-1], keys.shape[-1])
    outputs = []
    columns = (part[..., None].unbind(2) for part in (queries, keys, values, log_decays.exp(), rates))
    for query, key, value, decay, rate in zip(*columns, strict=True):
        state = decay * (state - rate * (state @ key) @ key.mT) + rate * value @ key.mT
        outputs.append((state @ query)[..., 0])
    return torch.stack(outputs, dim=2)


def chunked(queries: Tensor, keys: Tensor, values: Tensor, log_decays: Tensor, rates: Tensor) -> Tensor:
    """The same, and far faster to train: with S ← a·S + u·kᵀ, a chunk's updates u solve one triangular system."""
    state = queries.new_zeros(*queries.shape[:2], values.shape[-1], keys.shape[-1])
    outputs = []
    chunks = (part.split(CHUNK, dim=2) for part in (queries, keys, values, log_decays, rates))
    for query, key, value, log_decay, rate in zip(*chunks, strict=True):
        total = log_decay.cumsum(2)
        since_start, between = total.exp(), (total - total.mT).tril().exp().tril()
        wanted = rate * (value - since_start * (key @ state.mT))
        updates = torch.linalg.solve_triangular(
            rate * between * (key @ key.mT), wanted, upper=False, unitriangular=True
        )
        outputs.append(since_start * (query @ state.mT) + (between * (query @ key.mT)) @ updates)
        state = since_start[:, :, -1:] * state + updates.mT @ (between[:, :, -1, :, None] * key)
    return torch.cat(outputs, dim=2)


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Causal and per channel, on [batch, tokens, channels]. The last tap takes the token itself."""
    padded = nn.functional.pad(x, (0, 0, len(taps) - 1, 0))
    return sum(tap * padded[:, offset : offset + x.shape[1]] for offset, tap in enumerate(taps))


class DeltaNet(nn.Module):
    """Each head keeps a matrix from keys to values in place of a cache."""

    def __init__(
        self, config: Config, key_dim: int, value_dim: int, conv_width: int, norm_eps: float, output_bias: bool = False
    ) -> None:
        super().__init__()
        hidden, heads = config.hidden_size, config.num_attention_heads
        self.head_count, self.key_dim = heads, key_dim
        self.q_proj = nn.Linear(hidden, heads * key_dim, bias=False)
        self.k_proj = nn.Linear(hidden, heads * key_dim, bias=False)
        self.v_proj = nn.Linear(hidden, heads * value_dim, bias=False)
        self.g_proj = nn.Linear(hidden, heads * value_dim, bias=False)
        self.a_proj = nn.Linear(hidden, heads, bias=False)
        self.b_proj = nn.Linear(hidden, heads, bias=False)
        self.q_conv = nn.Parameter(torch.randn(conv_width, heads * key_dim) / math.sqrt(conv_width))
        self.k_conv = nn.Parameter(torch.randn(conv_width, heads * key_dim) / math.sqrt(conv_width))
        self.v_conv = nn.Parameter(torch.randn(conv_width, heads * value_dim) / math.sqrt(conv_width))
        self.A_log = nn.Parameter(torch.linspace(-3, 1, heads))
        self.dt_bias = nn.Parameter(torch.zeros(heads))
        self.o_norm = GroupedNorm(value_dim, norm_eps)
        self.o_proj = nn.Linear(heads * value_dim, hidden, output_bias)

    def activate(self, x: Tensor) -> Tensor:
        return split_heads(nn.functional.silu(x), self.head_count)

    def forward(self, x: Tensor) -> Tensor:
        queries = unit_length(self.activate(convolve(self.q_proj(x), self.q_conv)), 1e-6) / math.sqrt(self.key_dim)
        keys = unit_length(self.activate(convolve(self.k_proj(x), self.k_conv)), 1e-6)
        values = self.activate(convolve(self.v_proj(x), self.v_conv))
        log_decays = split_heads(
            -self.A_log.exp() * nn.functional.softplus(self.a_proj(x) + self.dt_bias), self.head_count
        )
        rates = split_heads(self.b_proj(x).sigmoid(), self.head_count)
        outputs = (chunked if self.training else recurrent)(queries, keys, values, log_decays, rates)
        return self.o_proj(join_heads(self.o_norm(outputs) * self.activate(self.g_proj(x))))
