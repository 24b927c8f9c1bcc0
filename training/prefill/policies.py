"""Runs a request's policies, with one of these methods in the prefill slot."""

from collections.abc import Callable
from typing import Any

from training.prefill.bfla import Bfla
from training.prefill.delta import Delta
from training.prefill.hasa import Hasa
from training.prefill.pattern import Pattern, PatternReader
from training.prefill.sale import Sale
from training.prefill.trianglemix import TriangleMix
from training.retention.model import Model
from training.retention.policies import parse
from training.sparse import policies as sparse
from training.sparse.sequence import SparseSequence

SHALLOW = "shallow."
SHALLOW_METHODS: dict[str, Callable[..., Pattern]] = {"bfla": Bfla, "sale": Sale, "delta": Delta, "hasa": Hasa}


def pattern_of(name: str, parameters: dict[str, Any], layers: int, artifacts: dict[str, Any]) -> Pattern:
    if name != "trianglemix":
        return SHALLOW_METHODS[name](**parameters, **({"artifact": artifacts[name]} if name in artifacts else {}))
    own = {key: value for key, value in parameters.items() if not key.startswith(SHALLOW)}
    handed = {key.removeprefix(SHALLOW): value for key, value in parameters.items() if key not in own}
    own.setdefault("start", artifacts[name]["start"] if name in artifacts else 2 * layers // 3)
    shallow = own.pop("shallow", "dense")
    return TriangleMix(**own, shallow=None if shallow == "dense" else pattern_of(shallow, handed, layers, artifacts))


def run(model: Model, tokens: list[int], policies: dict[str, str], artifacts: dict[str, Any]) -> SparseSequence:
    """`policies` is by slot and `artifacts` by method."""
    others = {slot: policy for slot, policy in policies.items() if slot != "prefill"}
    if "prefill" not in policies:
        return sparse.run(model, tokens, others, artifacts)
    pattern = pattern_of(*parse(policies["prefill"]), len(model.blocks), artifacts)
    return sparse.run(model, tokens, others, artifacts, prefill=lambda sequence: PatternReader(sequence, pattern))
