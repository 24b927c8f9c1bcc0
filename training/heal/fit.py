"""Fits one layer after another, on the activations of the source."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from training.model.decoder import Decoder, Layer

# Adam's step, as a share of a tensor's root mean square: conversion leaves the tensors at very different scales.
RELATIVE_RATE = 0.01
# A relative error this small is rounding, so the layer was converted without loss.
NEGLIGIBLE_ERROR = 1e-4
# One window in this many is kept out of the fit, to judge it.
JUDGING_STRIDE = 16


@dataclass(frozen=True)
class Examples:
    """Each is [windows, tokens, channels]."""

    inputs: Tensor
    targets: Tensor
    # One over the length of the residual stream, by which the next norm divides an error.
    weights: Tensor

    def loss(self, attention: nn.Module, window: int) -> Tensor:
        """The squared error, relative to the squared target."""
        # Only matrix products are rounded, and only where that is faster.
        with torch.autocast("cpu", torch.bfloat16, enabled=attention.training and has_fast_bfloat16()):
            outputs = attention(self.inputs[window][None])[0]
        target, weight = self.targets[window], self.weights[window]
        return ((outputs - target) * weight).square().sum() / (target * weight).square().sum()

    @torch.no_grad()
    def error(self, attention: nn.Module) -> float:
        judged = range(0, len(self.inputs), JUDGING_STRIDE)
        return sum(self.loss(attention.eval(), window).item() for window in judged) / len(judged)


def has_fast_bfloat16() -> bool:
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def fit(attention: nn.Module, examples: Examples, steps: int) -> None:
    # A bias may start at zero, so it takes the rate of its matrix.
    groups = [
        {"params": list(module.parameters()), "lr": RELATIVE_RATE * module.weight.square().mean().sqrt().item()}
        for module in attention.train().children()
        if hasattr(module, "weight")
    ]
    optimizer = torch.optim.Adam(groups, betas=(0.8, 0.95), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 5, 1) * (1 - step / steps))
    windows = [window for window in range(len(examples.inputs)) if window % JUDGING_STRIDE]
    for step in range(steps):
        examples.loss(attention, windows[step % len(windows)]).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


def heal_layer(layer: Layer, examples: Examples, steps: int) -> tuple[float, float]:
    """The error before and after. A fit that does not help is dropped."""
    before = examples.error(layer.self_attn)
    if before < NEGLIGIBLE_ERROR:
        return before, before
    fitted = copy.deepcopy(layer.self_attn)
    fit(fitted, examples, steps)
    after = examples.error(fitted)
    if not after < before:
        return before, before
    layer.self_attn = fitted
    return before, after


@torch.no_grad()
def by_window(function: Callable[[Tensor], Tensor], windows: Tensor) -> Tensor:
    with torch.autocast("cpu", torch.bfloat16, enabled=has_fast_bfloat16()):
        return torch.cat([function(window).float() for window in windows.split(1)])


def heal_layers(model: Decoder, source: Decoder, windows: Tensor, steps: int) -> Iterator[tuple[float, float]]:
    """Yields each layer's relative error before and after."""
    stream = by_window(source.model.embed_tokens, windows)
    for layer, original in zip(model.model.layers, source.model.layers, strict=True):
        inputs = by_window(original.input_layernorm, stream)
        targets = by_window(original.self_attn, inputs)
        stream += targets
        yield heal_layer(layer, Examples(inputs, targets, 1 / stream.norm(dim=-1, keepdim=True)), steps)
        stream = by_window(original.add_mlp, stream)
