"""HASA, from "Hierarchy-Aided Sparse Attention for Fast LLMs Prefilling Inference", with a causal summary branch."""

from typing import Unpack

import torch
from torch import Tensor, nn

from training.model.attention import CommonSettings, GroupedAttention, join_heads, split_heads
from training.model.config import Config


class SummarisedAttention(GroupedAttention):
    """A prompt's rows read their own segment and one summary of the past. Its tail and later rows read every token."""

    def __init__(
        self,
        config: Config,
        head_dim: int,
        segment: int,
        tail: int,
        bias: bool = False,
        **common: Unpack[CommonSettings],
    ) -> None:
        super().__init__(config, head_dim, bias, **common)
        if segment < 1 or tail < 0:
            raise ValueError(f"segment must be at least 1 and tail at least 0, not {segment} and {tail}")
        self.segment, self.tail = segment, tail

    def tail_start(self, prompt_length: int) -> int:
        return max(0, prompt_length - self.tail) // self.segment * self.segment

    def visible(self, length: int, prompt_length: int, summaries: int) -> Tensor:
        """[queries, keys and then summaries]. Summary T − 1 is for the rows of segment T."""
        positions = torch.arange(length)
        segments = positions // self.segment
        in_tail = positions[:, None] >= self.tail_start(prompt_length)
        tokens = (in_tail | (segments[:, None] == segments)).tril()
        return torch.cat([tokens, ~in_tail & (segments[:, None] == torch.arange(1, summaries + 1))], dim=1)

    def forward(self, x: Tensor, prompt_length: int = 0, summaries: Tensor | None = None) -> Tensor:
        """With no prompt this is ordinary causal attention, which the branch uses."""
        length = x.shape[1]
        sources = x if summaries is None else torch.cat([x, summaries], dim=1)
        count = sources.shape[1] - length
        positions = torch.cat([torch.arange(length), self.segment * torch.arange(1, count + 1) - 1])
        queries = self.rotate(split_heads(self.q_proj(x), self.query_heads))
        keys = self.rotate(split_heads(self.k_proj(sources), self.cache_heads), positions)
        values = split_heads(self.v_proj(sources), self.cache_heads)
        return self.o_proj(join_heads(self.attend(queries, keys, values, self.visible(length, prompt_length, count))))


def is_summarised(config: Config) -> bool:
    layouts = {(layer["kind"] == "summarised", layer.get("segment"), layer.get("tail")) for layer in config.attention}
    summarised = any(layout[0] for layout in layouts)
    if summarised and len(layouts) > 1:
        raise ValueError("if one layer is summarised, all must be, with the same segment and tail")
    return summarised


def run_in_segments(layers: nn.ModuleList, stream: Tensor, prompt_length: int) -> Tensor:
    """Each layer also runs on the means of its input's segments, which gives the next layer its summaries."""
    segment = layers[0].self_attn.segment
    # No row reads the summary of the last segment before the tail.
    pooled = (min(layers[0].self_attn.tail_start(prompt_length), stream.shape[1]) - 1) // segment
    branch = None
    for layer in layers:
        summaries = None if branch is None else layer.input_layernorm(branch)
        if pooled > 0 and layer is not layers[-1]:
            branch = layer(stream[:, : pooled * segment].unflatten(1, (pooled, segment)).mean(2))
        stream = layer.add_mlp(stream + layer.self_attn(layer.input_layernorm(stream), prompt_length, summaries))
    return stream
