"""LTE's scorers for one layer: their training, and their form in the artifact."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from training.calibrate.retaining_head import byte_matrix, rounded, schedule
from training.model.evicting import REACH, Scorer

LEARNING_RATE, WEIGHT_DECAY = 1e-2, 0.3
STRETCHES_PER_STEP, STRETCH_TOKENS = 8, 64
# Of each step's stretches, these hold a fact. Facts are too rare to be learnt from their share of the tokens.
STRETCHES_WITH_A_FACT = 2
# The network halves its input three times, so zeros make that a multiple of this.
WIDTH_STEP = 8


def loss_of(logits: Tensor, labels: Tensor) -> Tensor:
    """A label that is NaN does not count."""
    known = ~labels.isnan()
    return nn.functional.smooth_l1_loss(logits[known], labels[known], reduction="sum") / known.sum().clamp(min=1)


def stages_of(network: Scorer) -> list[nn.Linear]:
    return [network.conv1, network.conv2, network.conv3, network.score]


def short(values: Tensor) -> list[float]:
    return [float(f"{value:.6g}") for value in values.tolist()]


class Scorers(NamedTuple):
    network: Scorer
    # [units, width]. The network reads (entries − means) × gains.
    means: Tensor
    gains: Tensor

    def logits(self, entries: Tensor) -> Tensor:
        """From [stretches, tokens, units, width] to [stretches, tokens − 2 × REACH, units]."""
        # As one run of tokens, each unit's products are single ones. What straddles two stretches is dropped.
        inputs = ((entries - self.means) * self.gains).flatten(0, 1).transpose(0, 1)
        inputs = nn.functional.pad(inputs, (0, -inputs.shape[-1] % WIDTH_STEP))
        scores = nn.functional.pad(self.network(*inputs[None].chunk(2, dim=-1))[0], (0, REACH))
        return scores.T.unflatten(0, entries.shape[:2])[:, REACH:-REACH].logit(eps=1e-6)

    def stored(self) -> list[object]:
        """The means go into the first biases. Gains stay apart, or large channels' weights would round badly."""
        units = len(self.gains)
        stages = [(stage.weight.chunk(units), stage.bias.chunk(units)) for stage in stages_of(self.network)]
        scorers: list[object] = []
        for unit, gains in enumerate(self.gains):
            weights, biases = [each[unit] for each, _ in stages], [each[unit] for _, each in stages]
            weights[0] = weights[0].unflatten(1, (3, -1))[..., : len(gains)].flatten(1)
            biases[0] = biases[0] - weights[0] @ (self.means[unit] * gains).repeat(3)
            own = [byte_matrix(matrix) | {"biases": short(bias)} for matrix, bias in zip(weights, biases, strict=True)]
            scorers.append({"gains": short(gains), "stages": own})
        return scorers


def stretches(length: int, facts: Tensor) -> Tensor:
    """The rows of one step, as [stretches, tokens]."""
    span = STRETCH_TOKENS + 2 * REACH
    starts = torch.randint(length - span + 1, (STRETCHES_PER_STEP,))
    chosen = facts[torch.randint(len(facts), (STRETCHES_WITH_A_FACT,))]
    starts[: len(chosen)] = (chosen - REACH - torch.randint(STRETCH_TOKENS, chosen.shape)).clamp(0, length - span)
    return starts[:, None] + torch.arange(span)


def train(entries: Tensor, labels: Tensor, facts: Tensor, steps: int) -> Scorers:
    """`entries` is [tokens, units, width], `labels` is [tokens, units], and `facts` lists the answers' tokens."""
    _, units, width = entries.shape
    sizes, means = torch.std_mean(entries[:: max(len(entries) // 4096, 1)], dim=0)
    network = Scorer(units, (width + -width % WIDTH_STEP) // 2)
    network.conv1.weight.detach().unflatten(1, (3, -1))[..., width:] = 0
    scorers = Scorers(network, means, 1 / sizes.clamp(min=1e-3 * float(sizes.mean())))
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY, fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * schedule((step + 0.5) / steps)
        rows = stretches(len(entries), facts)
        optimizer.zero_grad()
        loss_of(scorers.logits(entries[rows]), labels[rows[:, REACH:-REACH]]).backward()
        optimizer.step()
    for stage in stages_of(network.eval().requires_grad_(False)):
        stage.weight.copy_(rounded(stage.weight))
    return scorers
