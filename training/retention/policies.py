"""Runs a policy from its public spelling, `name:key=value,key=value`."""

import keyword
from collections.abc import Callable
from typing import Any

from training.retention import (
    chelsea,
    crystalcache,
    h2o,
    hbw_kv,
    locret,
    lte,
    moa,
    parallelcomp,
    snapkv,
    streaming,
    vl_cache,
)
from training.retention.model import Model
from training.retention.sequence import Sequence

METHODS: dict[str, Callable[..., None]] = {
    "dense": Sequence.finish,
    "streaming": streaming.run,
    "snapkv": snapkv.run,
    "h2o": h2o.run,
    "hbw-kv": hbw_kv.run,
    "chelsea": chelsea.run,
    "locret": locret.run,
    "crystalcache": crystalcache.run,
    "vl-cache": vl_cache.run,
    "moa": moa.run,
    "lte": lte.run,
    "parallelcomp": parallelcomp.run,
}


def parse(policy: str) -> tuple[str, dict[str, Any]]:
    name, _, pairs = policy.partition(":")
    parameters: dict[str, Any] = {}
    for key, text in (pair.split("=") for pair in pairs.split(",")):
        value = text if text[0].isalpha() else int(text) if text.isdigit() else float(text)
        parameters[key + "_" if keyword.iskeyword(key) else key.replace("-", "_")] = value
    return name, parameters


def run(model: Model, tokens: list[int], policy: str, resources: dict[str, dict[str, object]]) -> Sequence:
    """`resources` holds, by method, the arguments that come from the model and not from the request."""
    name, parameters = parse(policy)
    sequence = Sequence(model, tokens, parameters.pop("holdout"))
    METHODS[name](sequence, **resources.get(name, {}), **parameters)
    return sequence
