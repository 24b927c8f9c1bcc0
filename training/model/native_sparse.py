"""NSA, from "Native Sparse Attention: Hardware-Aligned and Natively Trainable Sparse Attention"."""

import math
from typing import Unpack

import torch
from torch import Tensor, nn

from training.model.attention import Attention, CommonSettings, join_heads, split_heads, within_window
from training.model.config import Config

FORCED_BLOCKS = 3


class Compressor(nn.Module):
    """[..., block, width] to [..., width]."""

    def __init__(self, block: int, width: int, inner: int) -> None:
        super().__init__()
        self.position = nn.Parameter(torch.zeros(block, width))
        self.up_proj = nn.Linear(block * width, inner)
        self.down_proj = nn.Linear(inner, width, bias=False)

    def forward(self, blocks: Tensor) -> Tensor:
        return self.down_proj(nn.functional.silu(self.up_proj((blocks + self.position).flatten(-2))))


class NativeSparseAttention(Attention):
    """A gated sum of three softmaxes: over compressed blocks, over the blocks that those select, and over a window."""

    def __init__(
        self,
        config: Config,
        head_dim: int,
        compression_block: int,
        compression_stride: int,
        selection_block: int,
        selected_blocks: int,
        window: int,
        compressor: str,
        compressor_dim: int | None = None,
        shared_kv: bool = False,
        gate_bias: bool = False,
        **common: Unpack[CommonSettings],
    ) -> None:
        super().__init__(config, head_dim, **common)
        if compression_block % compression_stride or selection_block % compression_stride:
            raise ValueError("compression_stride must divide compression_block and selection_block")
        if compression_block > selection_block:
            raise ValueError("compression_block must not exceed selection_block")
        if selected_blocks < FORCED_BLOCKS:
            raise ValueError(f"selected_blocks must be at least {FORCED_BLOCKS}, not {selected_blocks}")
        if compressor not in ("mean", "mlp"):
            raise ValueError(f"unknown compressor {compressor!r}")
        self.compression_block, self.stride = compression_block, compression_stride
        self.selection_block, self.selected_blocks = selection_block, selected_blocks
        self.window, self.shared_kv, self.averages = window, shared_kv, compressor == "mean"

        self.q_proj = nn.Linear(config.hidden_size, self.query_heads * head_dim, bias=False)
        self.gate_proj = nn.Linear(config.hidden_size, 3 * self.query_heads, gate_bias)
        for name in ("k", "v") if shared_kv else ("k", "v", "k_cmp", "v_cmp", "k_win", "v_win"):
            self.add_module(f"{name}_proj", nn.Linear(config.hidden_size, self.cache_heads * head_dim, bias=False))
        if not self.averages:
            if shared_kv or compressor_dim is None:
                raise ValueError("the mlp compressor needs compressor_dim, and shared_kv false")
            self.k_compressor = Compressor(compression_block, head_dim, compressor_dim)
            self.v_compressor = Compressor(compression_block, head_dim, compressor_dim)

    def queries(self, x: Tensor) -> Tensor:
        return self.rotate(split_heads(self.q_proj(x), self.query_heads))

    def project(self, x: Tensor, branch: str) -> tuple[Tensor, Tensor]:
        """A branch's keys, before RoPE, and its values."""
        suffix = "proj" if self.shared_kv or branch == "slc" else f"{branch}_proj"
        keys, values = (split_heads(self.get_submodule(f"{part}_{suffix}")(x), self.cache_heads) for part in "kv")
        return keys, values

    def compressed_tokens(self, length: int) -> Tensor:
        """[entries, compression block]: the positions that each compressed entry covers."""
        entries = max(0, (length - self.compression_block) // self.stride + 1)
        return self.stride * torch.arange(entries)[:, None] + torch.arange(self.compression_block)

    def visible_entries(self, length: int) -> Tensor:
        return self.compressed_tokens(length)[:, -1] <= torch.arange(length)[:, None]

    def compressed_branch(self, x: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
        """Each query head's probabilities over the compressed entries, and its output. Both are 0 before the first."""
        keys, values = self.project(x, "cmp")
        covered, visible = self.compressed_tokens(x.shape[1]), self.visible_entries(x.shape[1])
        if self.averages:
            keys, values = self.rotate(keys)[:, :, covered].mean(-2), values[:, :, covered].mean(-2)
        else:
            keys = self.rotate(self.k_compressor(keys[:, :, covered]), covered[:, -1])
            values = self.v_compressor(values[:, :, covered])
        logits = self.scale * (queries @ self.per_query_head(keys).mT)
        probabilities = logits.masked_fill(~visible, torch.finfo(logits.dtype).min).softmax(-1) * visible
        return probabilities, probabilities @ self.per_query_head(values)

    def block_scores(self, probabilities: Tensor) -> Tensor:
        """[batch, cache heads, queries, blocks]. An entry counts once for each stride that it shares with a block."""
        length = probabilities.shape[2]
        stride_blocks = self.compressed_tokens(length)[:, :: self.stride] // self.selection_block
        shared = (stride_blocks[..., None] == torch.arange(math.ceil(length / self.selection_block))).sum(1)
        return (probabilities @ shared.to(probabilities.dtype)).unflatten(1, (self.cache_heads, -1)).sum(2)

    def priorities(self, scores: Tensor) -> Tensor:
        """The scores, with +∞ for the first block, the query's own and the one before, and −∞ for later ones."""
        own, blocks = torch.arange(scores.shape[2])[:, None] // self.selection_block, torch.arange(scores.shape[3])
        return scores.masked_fill((blocks == 0) | (blocks >= own - 1), math.inf).masked_fill(blocks > own, -math.inf)

    def selected_tokens(self, probabilities: Tensor) -> Tensor:
        """[batch, cache heads, queries, keys]: what the selected branch reads. Ties go to the earlier block."""
        priorities = self.priorities(self.block_scores(probabilities.detach()))
        best = priorities.argsort(dim=-1, descending=True, stable=True)[..., : self.selected_blocks]
        chosen = torch.zeros_like(priorities, dtype=torch.bool).scatter(-1, best, True)
        return chosen.repeat_interleave(self.selection_block, -1)[..., : probabilities.shape[2]].tril()

    def raw_branch(self, x: Tensor, queries: Tensor, branch: str, visible: Tensor) -> Tensor:
        keys, values = self.project(x, branch)
        return self.attend(queries, self.rotate(keys), values, visible)

    def forward(self, x: Tensor) -> Tensor:
        queries = self.queries(x)
        probabilities, compressed = self.compressed_branch(x, queries)
        selected = self.raw_branch(x, queries, "slc", self.per_query_head(self.selected_tokens(probabilities)))
        recent = self.raw_branch(x, queries, "win", within_window(x.shape[1], self.window))
        gates = split_heads(self.gate_proj(x), self.query_heads).sigmoid().chunk(3, dim=-1)
        return self.o_proj(join_heads(gates[0] * compressed + gates[1] * selected + gates[2] * recent))
