"""Random weights under which every mask, gate and tap moves the logits far."""

import torch
from torch import Tensor

from training.fixtures.variants import random_weight
from training.model.config import Config
from training.model.decoder import Decoder

# The mean and deviation of the parameters that are neither matrices nor gains.
SPREADS = {"_conv": (0.0, 0.6), ".position": (0.0, 0.7), ".A_log": (-2.0, 1.0), ".dt_bias": (0.0, 0.5)}
# By layer. The second must be clamped.
INHIBITIONS = (0.6, 1.3)


def draw(name: str, size: torch.Size, generator: torch.Generator) -> Tensor:
    if name.endswith(".inhibition"):
        return torch.tensor([INHIBITIONS[int(name.split(".")[2]) % len(INHIBITIONS)]])
    for ending, (mean, deviation) in SPREADS.items():
        if name.endswith(ending):
            return mean + deviation * torch.randn(size, generator=generator)
    return random_weight(name, size, generator)


def random_model(config: Config, seed: int) -> Decoder:
    """Its weights are exact in float16."""
    model = Decoder(config).requires_grad_(False).eval()
    generator = torch.Generator().manual_seed(seed)
    for name, parameter in model.named_parameters():
        parameter.copy_(draw(name, parameter.shape, generator).half())
    return model
