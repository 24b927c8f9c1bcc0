"""What the `kvpress` package keeps, and what transformers then computes on that cache."""

from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, DynamicCache

from training.retention.policies import parse


def run(folder: Path, tokens: list[int], policy: str) -> tuple[list[list[list[int]]], list[float]]:
    """The kept positions by layer and head, and the holdout's log-probabilities. The budget must be a fraction."""
    # Importing it patches transformers' attention, which other fixtures should not meet.
    from kvpress import SnapKVPress, StreamingLLMPress

    name, parameters = parse(policy)
    removed, n = 1 - parameters["budget"], len(tokens) - parameters["holdout"]
    if name == "snapkv":
        press = SnapKVPress(removed, window_size=parameters["window"], kernel_size=parameters["kernel"])
    else:
        press = StreamingLLMPress(removed, n_sink=parameters["sinks"])
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    batch, whole, pressed = torch.tensor([tokens]), DynamicCache(), DynamicCache()
    model(batch[:, :n], past_key_values=whole)
    with press(model):
        model(batch[:, :n], past_key_values=pressed)

    later = range(n, len(tokens) - 1)
    kept = []
    for before, after in zip(whole.layers, pressed.layers, strict=True):
        # A press reports no positions, but it copies keys bit for bit.
        same = (after.keys[0, :, :, None] == before.keys[0, :, None]).all(-1)
        assert (same.sum(-1) == 1).all()
        kept.append([[*sorted(head), *later] for head in same.int().argmax(-1).tolist()])
    logits = model(batch[:, n:-1], past_key_values=pressed, position_ids=torch.tensor([list(later)])).logits[0]
    return kept, logits.log_softmax(-1).gather(1, batch[0, n + 1 :, None]).flatten().tolist()
