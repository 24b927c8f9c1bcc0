"""One recipe for every twin."""

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from tqdm import trange

from training.model.decoder import Decoder
from training.recall.task import PAIRS, RecallTask

TOKENS_PER_STEP = 1024
MATRIX_RATE = 4e-3
OTHER_RATE = 6e-3


def initialise(model: nn.Module) -> None:
    for name, parameter in model.named_parameters():
        if name.endswith(".bias"):
            nn.init.zeros_(parameter)
        elif parameter.ndim == 2:
            nn.init.normal_(
                parameter, std=(0.25 if "o_proj" in name or "down_proj" in name else 1) * parameter.shape[1] ** -0.5
            )


def make_optimizers(model: Decoder) -> list[torch.optim.Optimizer]:
    matrices = {name: value for name, value in model.named_parameters() if value.ndim == 2 and ".layers." in name}
    others = [value for name, value in model.named_parameters() if name not in matrices]
    return [
        torch.optim.Muon(list(matrices.values()), MATRIX_RATE, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, OTHER_RATE, betas=(0.9, 0.98), weight_decay=0),
    ]


def make_schedules(optimizers: list[torch.optim.Optimizer], steps: int) -> list[LambdaLR]:
    return [
        LambdaLR(optimizer, lambda step: min((step + 1) / 20, 1, 3 * (1 - step / steps))) for optimizer in optimizers
    ]


def descend(model: nn.Module, loss: Tensor, schedules: list[LambdaLR]) -> None:
    model.zero_grad()
    loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    for schedule in schedules:
        schedule.optimizer.step()
        schedule.step()


def pairs_at(progress: float) -> int:
    """Looking a key up is found far sooner among a few pairs, and then carries over to many."""
    return round(min(max((progress - 0.5) / 0.25, 0), 1) * (PAIRS - 4)) + 4


def train(model: Decoder, task: RecallTask, steps: int, label: str) -> None:
    initialise(model)
    schedules = make_schedules(make_optimizers(model), steps)
    progress = trange(steps, desc=label)
    for step in progress:
        pairs = pairs_at(step / steps)
        tokens = task.draw(TOKENS_PER_STEP // (4 * pairs), pairs, queries=pairs)
        logits = model(tokens)[:, 2 * pairs :: 2]
        loss = nn.functional.cross_entropy(logits.flatten(0, 1), tokens[:, 2 * pairs + 1 :: 2].flatten())
        descend(model, loss, schedules)
        progress.set_postfix(pairs=pairs, loss=f"{loss.item():.3f}", refresh=False)
