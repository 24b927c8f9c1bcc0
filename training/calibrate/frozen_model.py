"""A model whose global attention layers are computed by the caller."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from training.calibrate.attention import Heads, windowed
from training.calibrate.cache_entries import entries_of
from training.calibrate.job import ModelDescription, Sample

# From a layer's index, its attention's input and its heads to the heads' outputs.
Attend = Callable[[int, Tensor, Heads], Tensor]


def compute_type() -> torch.dtype:
    """Emulated bfloat16 is slower than float32."""
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def mixed_precision() -> torch.autocast:
    return torch.autocast("cpu", torch.bfloat16, enabled=compute_type() == torch.bfloat16)


class FrozenModel:
    """A subclass has each of its attention layers call `attention`."""

    def __init__(self, description: ModelDescription, layers: nn.ModuleList, output_weights: Tensor) -> None:
        self.description = description
        self.layers = layers
        self.output_weights = output_weights
        self.units = {index: layer["units"] for index, layer in enumerate(description["layers"]) if not layer["window"]}
        self.attend: Attend
        for layer in layers:
            layer.input_layernorm.register_forward_hook(self.keep_attention_input)

    def keep_attention_input(self, _norm: nn.Module, _inputs: object, output: Tensor) -> None:
        self.attention_input = output[0]

    def attention(self, index: int, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        """From [1, heads, tokens, width] each to [1, tokens, heads, width]."""
        layer = self.description["layers"][index]
        parts = [part[0].to(compute_type()) for part in (queries, keys, values)]
        queries, keys, values = (part.repeat_interleave(len(parts[0]) // len(part), dim=0) for part in parts)
        heads = Heads(queries, keys, values, layer["scale"])
        window = layer["window"]
        mixed = windowed(heads, window) if window else self.attend(index, self.attention_input, heads)
        return mixed.transpose(0, 1)[None]

    def cache_entries(self, index: int, inputs: Tensor) -> Tensor:
        """From a layer's attention input to [tokens, units, width], before RoPE."""
        interleaved = self.description["layers"][index]["rope_pairing"] == "interleaved"
        return entries_of(self.layers[index].self_attn, inputs, self.units[index], interleaved)

    def final_states(self, tokens: Tensor) -> Tensor:
        """From [1, tokens] to [1, tokens, hidden], after the last norm."""
        raise NotImplementedError

    def answer_logits(self, sample: Sample, attend: Attend) -> Tensor:
        """A row for each token of the answer, given the right ones before it."""
        self.attend = attend
        with mixed_precision():
            states = self.final_states(torch.tensor([sample["prompt"] + sample["answer"]]))
            return nn.functional.linear(states[0, len(sample["prompt"]) - 1 : -1], self.output_weights).float()
