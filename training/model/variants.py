"""Attention in the proportions of "Hardware-Efficient Attention for Fast Decoding", given the head width d."""

from training.model.config import AttentionSettings


def rope_frequencies(rotary_dim: int, base: float = 10000.0) -> list[float]:
    return [base ** (-2 * pair / rotary_dim) for pair in range(rotary_dim // 2)]


def gqa(d: int) -> AttentionSettings:
    return {"kind": "grouped", "head_dim": d, "scale": d**-0.5, "rope_frequencies": rope_frequencies(d)}


def gta(d: int) -> AttentionSettings:
    return gqa(d) | {"kind": "tied", "rope_frequencies": rope_frequencies(d // 2), "rotary_bias": True}


def gla(d: int) -> AttentionSettings:
    return {
        "kind": "latent",
        "latent_dim": 2 * d,
        "unrotated_dim": d,
        "value_dim": d,
        "latent_norm": True,
        "query_latent_dim": 8 * d,
        "bias": True,
        "scale": (d + d // 2) ** -0.5,
        "rope_frequencies": rope_frequencies(d // 2),
    }


def gla_q(d: int) -> AttentionSettings:
    return gla(d) | {"sliced_query_latent": True}


def mla(d: int) -> AttentionSettings:
    return gla(d) | {"latent_dim": 4 * d}
