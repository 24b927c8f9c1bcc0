"""Runs a request's policies from their public spellings."""

from collections.abc import Callable

from training.retention import policies as retention
from training.retention.model import Model
from training.sparse.attention_predictor import AttentionPredictor
from training.sparse.double_p import DoubleP
from training.sparse.nsa import Nsa
from training.sparse.resa import Resa
from training.sparse.sequence import Reader, SparseSequence
from training.sparse.top_k import TopK
from training.sparse.top_theta import TopTheta

METHODS: dict[str, Callable[..., Reader]] = {
    "attention-predictor": AttentionPredictor,
    "resa": Resa,
    "double-p": DoubleP,
    "nsa": Nsa,
    "top-k": TopK,
    "top-theta": TopTheta,
}


def run(
    model: Model,
    tokens: list[int],
    policies: dict[str, str],
    artifacts: dict[str, object],
    prefill: Callable[[SparseSequence], Reader] = Reader,
) -> SparseSequence:
    """`policies` is by slot and `artifacts` by method. A retention policy must be one that acts once."""
    parsed = {slot: retention.parse(policy) for slot, policy in policies.items()}
    holdouts = {parameters.pop("holdout") for slot, (_, parameters) in parsed.items() if slot != "prefill"}
    assert len(holdouts) <= 1
    sequence = SparseSequence(model, tokens, max(holdouts, default=0))
    sequence.readers["prefill"] = prefill(sequence)
    eviction = parsed.pop("retention", None)
    for slot, (name, parameters) in parsed.items():
        if name in artifacts:
            parameters["artifact"] = artifacts[name]
        sequence.readers[slot] = METHODS[name](sequence, **parameters)
    if eviction:
        retention.METHODS[eviction[0]](sequence, **eviction[1])
    else:
        sequence.finish()
    return sequence
