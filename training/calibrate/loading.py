"""Opens Hugging Face folders and GGUF files with transformers, and Headshard's folders with training.model."""

from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn

from training.calibrate.frozen_model import FrozenModel, compute_type
from training.calibrate.job import ModelDescription, Refusal
from training.model import checkpoint


def parse_gguf_files_once() -> None:
    """transformers opens the file several times, and a large vocabulary takes half a minute each time."""
    import gguf

    gguf.GGUFReader = cache(gguf.GGUFReader)


class TransformersModel(FrozenModel):
    def __init__(self, description: ModelDescription) -> None:
        # Slow to import.
        from transformers import AttentionInterface, AutoConfig, AutoModelForCausalLM

        path = Path(description["path"])
        folder, gguf_file = (path, None) if path.is_dir() else (path.parent, path.name)
        if gguf_file:
            parse_gguf_files_once()
        config = AutoConfig.from_pretrained(folder, gguf_file=gguf_file)
        if gguf_file:
            config.update(description["gguf_config"])
        AttentionInterface.register("calibration", self.attention_interface)
        model, loading = AutoModelForCausalLM.from_pretrained(
            folder,
            config=config,
            gguf_file=gguf_file,
            dtype=compute_type(),
            attn_implementation="calibration",
            output_loading_info=True,
        )
        self.decoder = model.requires_grad_(False).get_decoder()
        if missing := [name for name in loading["missing_keys"] if "vision" not in name and "multi_modal" not in name]:
            raise ValueError(f"transformers does not find {min(missing)}")
        super().__init__(description, self.decoder.layers, model.get_output_embeddings().weight)
        if gguf_file:
            self.set_rope()

    def set_rope(self) -> None:
        """transformers ignores a GGUF file's RoPE scaling."""
        rope = self.decoder.rotary_emb
        for index, layer in enumerate(self.description["layers"]):
            prefix = "" if hasattr(rope, "inv_freq") else f"{self.decoder.config.layer_types[index]}_"
            setattr(rope, f"{prefix}inv_freq", torch.tensor(layer["rope_frequencies"]))
            setattr(rope, f"{prefix}attention_scaling", layer["rope_amplitude"])

    def attention_interface(
        self, module: nn.Module, queries: Tensor, keys: Tensor, values: Tensor, *_mask: object, **_options: object
    ) -> tuple[Tensor, None]:
        return self.attention(module.layer_idx, queries, keys, values), None

    def final_states(self, tokens: Tensor) -> Tensor:
        # This keeps the residual stream in float32.
        embeddings = self.decoder.embed_tokens(tokens).float()
        return self.decoder(inputs_embeds=embeddings, use_cache=False).last_hidden_state


class HeadshardModel(FrozenModel):
    def __init__(self, description: ModelDescription) -> None:
        model = checkpoint.load(Path(description["path"])).requires_grad_(False)
        self.decoder = model.model
        head = self.decoder.embed_tokens if model.config.tie_word_embeddings else model.lm_head
        super().__init__(description, self.decoder.layers, head.weight)
        for index, layer in enumerate(self.decoder.layers):
            layer.self_attn.forward = partial(self.attention_layer, index, layer.self_attn)

    def attention_layer(self, index: int, module: nn.Module, x: Tensor) -> Tensor:
        return module.o_proj(self.attention(index, *module.heads(x)).flatten(2))

    def final_states(self, tokens: Tensor) -> Tensor:
        stream = self.decoder.embed_tokens(tokens)
        for layer in self.decoder.layers:
            stream = layer(stream)
        return self.decoder.norm(stream)


def load(description: ModelDescription) -> FrozenModel:
    try:
        return (HeadshardModel if description["family"] == "headshard" else TransformersModel)(description)
    except (ValueError, OSError, RuntimeError) as error:
        path = Path(description["path"])
        advice = "" if path.is_dir() else " Calibrate and serve the model's Hugging Face folder instead."
        raise Refusal(f"PyTorch cannot load {path}: {str(error).rstrip('.')}.{advice}") from error
