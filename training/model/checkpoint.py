"""Reads Llama and Headshard folders, and writes Headshard ones."""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file

from training.model.config import AttentionSettings, Config
from training.model.decoder import Decoder

FORMAT_VERSION = 1


def llama_attention(stored: dict[str, Any]) -> AttentionSettings:
    # Slow to import, and needed only for its RoPE scalings.
    from transformers import LlamaConfig
    from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

    llama = LlamaConfig(**stored)
    if llama.rope_parameters["rope_type"] not in ("default", "linear", "llama3"):
        raise ValueError(f"unsupported RoPE type {llama.rope_parameters['rope_type']!r}")
    return {
        "kind": "grouped",
        "head_dim": llama.head_dim,
        "scale": llama.head_dim**-0.5,
        "rope_frequencies": LlamaRotaryEmbedding(llama).inv_freq.tolist(),
        "bias": llama.attention_bias,
        "output_bias": llama.attention_bias,
    }


def read_config(folder: Path) -> Config:
    stored = json.loads((folder / "config.json").read_bytes())
    model_type = stored.get("model_type")
    if model_type not in ("llama", "headshard"):
        raise ValueError(f"its model_type is {model_type!r}, not 'llama' or 'headshard'")
    if model_type == "headshard" and stored.get("headshard_format") != FORMAT_VERSION:
        raise ValueError(f"its headshard_format is {stored.get('headshard_format')}, not {FORMAT_VERSION}")
    if stored.get("hidden_act", "silu") != "silu":
        raise ValueError(f"unsupported hidden_act {stored['hidden_act']!r}")
    attention = llama_attention(stored) if model_type == "llama" else stored["attention"]
    known = {field.name: stored[field.name] for field in fields(Config) if stored.get(field.name) is not None}
    known.setdefault("num_key_value_heads", stored["num_attention_heads"])
    known["attention"] = attention if isinstance(attention, list) else [attention] * stored["num_hidden_layers"]
    return Config(**known)


def weight_files(folder: Path) -> list[Path]:
    index = folder / "model.safetensors.index.json"
    if not index.exists():
        return [folder / "model.safetensors"]
    return [folder / name for name in sorted(set(json.loads(index.read_bytes())["weight_map"].values()))]


def load(folder: Path) -> Decoder:
    """The model in float32, whatever the stored type, and set to evaluate."""
    config = read_config(folder)
    with torch.device("meta"):
        model = Decoder(config)
    stored = {name: tensor for path in weight_files(folder) for name, tensor in load_file(path).items()}
    for name, expected in model.state_dict().items():
        if name not in stored or stored[name].shape != expected.shape:
            raise ValueError(f"its config needs a tensor {name} of shape {list(expected.shape)}")
    model.load_state_dict({name: stored[name].float() for name in model.state_dict()}, assign=True)
    return model.eval()


def save(model: Decoder, folder: Path, dtype: torch.dtype) -> None:
    """Writes config.json and the weights. The tokenizer is the caller's."""
    layers = model.config.attention
    stored = {"model_type": "headshard", "headshard_format": FORMAT_VERSION, "num_hidden_layers": len(layers)}
    stored |= asdict(model.config) | {"attention": layers[0] if layers.count(layers[0]) == len(layers) else layers}
    (folder / "config.json").write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")
    tensors = {name: tensor.to(dtype) for name, tensor in model.state_dict().items()}
    save_file(tensors, folder / "model.safetensors", metadata={"format": "pt"})
