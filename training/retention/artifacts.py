"""Random artifacts in the format of common/policies/artifacts/format.ts."""

import base64
import hashlib
import json
import random
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from training.model.checkpoint import weight_files
from training.model.evicting import REACH
from training.retention.moa import Plan
from training.retention.model import Model

SAMPLE_BYTES = 256
RETAINING_WIDTH = 16
# Each stage's taps and outputs. The widths are far below the paper's, to keep the files small.
SCORER_STAGES = ((3, 6), (3, 5), (3, 4), (1, 1))
MOA_BLOCK, MOA_MIN_SPAN = 16, 32
# They include a span below the minimum, and one beyond the length.
MOA_RULES = {
    0.25: [(40.0, 0.125), (-64.0, 0.125), (0.0, 0.25), (100.0, 0.0), (-96.0, 0.5)],
    0.5: [(-32.0, 0.625), (512.0, 0.0), (48.0, 0.0), (16.0, 0.375), (-200.0, 1.0)],
}


def weights_fingerprint(folder: Path) -> str:
    """As weightsFingerprintOf in common/checkpoint/fingerprint.ts."""
    tensors = {}
    for path in weight_files(folder):
        stored = path.read_bytes()
        start = 8 + int.from_bytes(stored[:8], "little")
        for name, entry in json.loads(stored[8:start]).items():
            if name != "__metadata__":
                tensors[name] = (entry["dtype"], entry["shape"], stored[start:][slice(*entry["data_offsets"])])
    digest = hashlib.sha256()
    for name, (dtype, shape, data) in sorted(tensors.items()):
        digest.update(json.dumps([name, dtype, shape], separators=(",", ":")).encode())
        spare = max(0, len(data) - SAMPLE_BYTES)
        for offset in (0, spare // 2, spare):
            digest.update(data[offset : offset + SAMPLE_BYTES])
    return digest.hexdigest()[:16]


def artifact_files(folder: Path, contents: dict[str, object]) -> dict[str, object]:
    """Puts each method's data in its envelope."""
    model = {"name": folder.name, "fingerprint": weights_fingerprint(folder)}
    return {
        method: {"format": "headshard-artifact", "version": 1, "method": method, "model": model, "data": data}
        for method, data in contents.items()
    }


@dataclass(frozen=True)
class ByteMatrix:
    scales: list[float]
    signed: Tensor

    @staticmethod
    def draw(rows: int, columns: int, source: random.Random) -> "ByteMatrix":
        scales = [round(source.uniform(0.5, 1.5) / 64 / columns**0.5, 6) for _ in range(rows)]
        signed = [[source.randint(-127, 127) for _ in range(columns)] for _ in range(rows)]
        return ByteMatrix(scales, torch.tensor(signed, dtype=torch.int8))

    def values(self) -> Tensor:
        return self.signed * torch.tensor(self.scales, dtype=torch.float64)[:, None]

    def stored(self) -> dict[str, object]:
        return {"scales": self.scales, "bytes": base64.b64encode(self.signed.numpy().tobytes()).decode()}


class RandomScorer:
    """One unit's scorer for LTE, which passes about half of the entries that are like the given ones."""

    def __init__(self, entries: Tensor, source: random.Random) -> None:
        width = entries.shape[1]
        self.gains = [round(source.uniform(0.5, 1.5), 2) for _ in range(width)]
        self.stages: list[tuple[ByteMatrix, list[float]]] = []
        for taps, outputs in SCORER_STAGES:
            biases = [round(source.uniform(-0.2, 0.2), 3) for _ in range(outputs)]
            self.stages.append((ByteMatrix.draw(outputs, taps * width, source), biases))
            width = outputs
        biases[0] = round(biases[0] - float(self(entries).median().logit()), 3)

    def __call__(self, entries: Tensor) -> Tensor:
        """From [tokens, width] to the scores of all but the last REACH."""
        x = nn.functional.pad((entries * torch.tensor(self.gains, dtype=torch.float64)).T, (REACH, 0))
        for (matrix, biases), (taps, _) in zip(self.stages, SCORER_STAGES, strict=True):
            kernels = matrix.values().unflatten(1, (taps, -1)).mT
            x = nn.functional.conv1d(x, kernels, torch.tensor(biases, dtype=torch.float64), dilation=2)
            x = nn.functional.silu(x) if taps > 1 else x.sigmoid()
        return x[0]

    def stored(self) -> dict[str, object]:
        return {"gains": self.gains, "stages": [matrix.stored() | {"biases": biases} for matrix, biases in self.stages]}


class Artifacts:
    def __init__(self, model: Model, with_scorers: bool) -> None:
        source = random.Random(1)
        units = [0 if block.window else block.units for block in model.blocks]
        self.layers = len(units)
        self.unmatched = [[round(source.random(), 3) for _ in range(count)] for count in units]
        self.heads = {
            layer: (
                ByteMatrix.draw(RETAINING_WIDTH, model.hidden_size, source),
                ByteMatrix.draw(units[layer], RETAINING_WIDTH, source),
            )
            for layer in model.global_layers
        }
        self.plans: list[Plan] = []
        for density, rules in MOA_RULES.items():
            dealt = iter(rules * sum(units))
            self.plans.append({"density": density, "rules": [[next(dealt) for _ in range(count)] for count in units]})
        self.scorers: dict[int, list[RandomScorer]] = {}
        for layer in model.global_layers if with_scorers else []:
            inputs = torch.tensor([[source.gauss(0, 1) for _ in range(model.hidden_size)] for _ in range(100)])
            entries = model.blocks[layer].entries(inputs.double())
            self.scorers[layer] = [RandomScorer(own, source) for own in entries.unbind(1)]

    def arguments(self) -> dict[str, dict[str, object]]:
        """What each method's `run` takes."""
        heads = {layer: (first.values(), second.values()) for layer, (first, second) in self.heads.items()}
        return {
            "chelsea": {"unmatched": self.unmatched},
            "locret": {"heads": heads},
            "lte": {"scorers": self.scorers},
            "moa": {"plans": self.plans, "block": MOA_BLOCK, "min_span": MOA_MIN_SPAN},
        }

    def files(self, folder: Path) -> dict[str, object]:
        heads = {layer: {"first": a.stored(), "second": b.stored()} for layer, (a, b) in self.heads.items()}
        contents: dict[str, object] = {
            "chelsea": {"unmatched": self.unmatched},
            "locret": {"layers": [heads.get(layer) for layer in range(self.layers)]},
            "moa": {"block": MOA_BLOCK, "minSpan": MOA_MIN_SPAN, "plans": self.plans},
        }
        if self.scorers:
            scorers = [self.scorers.get(layer, []) for layer in range(self.layers)]
            contents["lte"] = {"layers": [[scorer.stored() for scorer in layer] for layer in scorers]}
        return artifact_files(folder, contents)
