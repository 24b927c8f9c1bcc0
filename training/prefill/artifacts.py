"""Made-up calibrations, in which the heads differ so much that taking another's value shows."""

import random
from typing import Any, TypeVar

from training.prefill import delta, sale
from training.retention.model import Model

Value = TypeVar("Value")

RUNGS = [0.9, 0.6, 0.4, 0.25]
# Under the default bound of 0.4 these pass at each rung in turn, and at none. The error need not fall with tau.
LADDERS = [
    [0.3, 0.5, 0.15, 0.1],
    [0.7, 0.35, 0.45, 0.1],
    [0.4, 0.65, 0.2, 0.1],
    [0.9, 0.8, 0.5, 0.3],
    [0.9, 0.8, 0.7, 0.55],
]
TAUS = [0.3, 0.45, 0.6, 0.75, 1]
DELTA_BLOCK = 16


def calibrations(model: Model, cosine: float, shift: int = 0) -> dict[str, Any]:
    """With a `shift`, each head gets the values of another."""
    source = random.Random(1)

    def dealt(values: list[Value]) -> list[list[Value]]:
        """By layer and query head."""
        hands = [source.sample(values, len(values)) for _ in model.blocks]
        return [
            [hand[(head + shift) % len(hand)] for head in range(0 if block.window else len(block.absorption))]
            for block, hand in zip(model.blocks, hands, strict=True)
        ]

    def table(mode: str, cosine: float, coverage: float) -> delta.Table:
        return {"mode": mode, "cosine": cosine, "block": DELTA_BLOCK, "coverage": coverage, "tau": dealt(TAUS)}

    ladders = sale.Artifact(block=8, keyBlock=4, local=40, bits=8, rungs=RUNGS, error=0.4, errors=dealt(LADDERS))
    # The first two differ from the third in one setting each.
    settings = [("dpxa", 0.99, 0.9), ("dpxa", cosine, 0.75), ("dpxa", cosine, 0.9), ("xattention", cosine, 0.9)]
    # One layer before the default.
    start = 2 * len(model.blocks) // 3 - 1
    return {
        "trianglemix": {"start": start, "curve": [{"start": start}]},
        "sale": ladders,
        "delta": delta.Artifact(tables=[table(*setting) for setting in settings]),
    }
