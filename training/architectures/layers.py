"""The `attention` objects of these architectures, given the head width d."""

from training.model.config import AttentionSettings
from training.model.variants import gqa, rope_frequencies


def mea(d: int) -> AttentionSettings:
    return gqa(d) | {"kind": "composed", "norm_eps": 1e-5}


def tda(d: int, views: int = 2, power: int = 2, beta: float = 1.0, kappa: float = 1.0) -> AttentionSettings:
    return {
        "kind": "thresholded",
        "head_dim": d,
        "rope_frequencies": rope_frequencies(d),
        "views": views,
        "power": power,
        "beta": beta,
        "kappa": kappa,
        "norm_eps": 1e-5,
    }


def nsa(
    d: int, block: int, stride: int, selection: int, selected: int, window: int, mlp: int | None = None
) -> AttentionSettings:
    compressor: AttentionSettings = {"compressor": "mlp", "compressor_dim": mlp} if mlp else {"compressor": "mean"}
    return gqa(d) | {
        "kind": "native_sparse",
        "compression_block": block,
        "compression_stride": stride,
        "selection_block": selection,
        "selected_blocks": selected,
        "window": window,
        "shared_kv": False,
        "gate_bias": True,
        **compressor,
    }


def simplified_nsa(d: int, block: int, selected: int, window: int) -> AttentionSettings:
    return nsa(d, block, block, block, selected, window) | {"shared_kv": True, "gate_bias": False}


def lte(d: int, sinks: int, window: int, capacity: int) -> AttentionSettings:
    return gqa(d) | {"kind": "evicting", "sinks": sinks, "window": window, "capacity": capacity}


def delta_net(key_dim: int, value_dim: int) -> AttentionSettings:
    return {"kind": "delta_net", "key_dim": key_dim, "value_dim": value_dim, "conv_width": 4, "norm_eps": 1e-5}


def hasa(d: int, segment: int, tail: int) -> AttentionSettings:
    return gqa(d) | {"kind": "summarised", "segment": segment, "tail": tail}
