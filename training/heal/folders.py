"""Opening the two models, and writing the healed one."""

import shutil
import tempfile
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from training.model import checkpoint
from training.model.decoder import Decoder


def open_model(folder: Path) -> Decoder:
    if folder.is_file():
        raise ValueError(f"{folder} is not a folder. For a GGUF file, use its `headshard convert --lossless` copy")
    try:
        return checkpoint.load(folder)
    except KeyError as error:
        raise ValueError(f"cannot open {folder}: its config lacks {error}") from None
    except (ValueError, TypeError, SafetensorError) as error:
        raise ValueError(f"cannot open {folder}: {error}") from None


def check_descent(model: Decoder, source: Decoder) -> None:
    """Conversion changes only attention, so the rest tells whether `source` is the right model."""
    ours, theirs = ({k: v for k, v in one.state_dict().items() if ".self_attn." not in k} for one in (model, source))
    for name in sorted(ours.keys() | theirs.keys()):
        alike = name in ours and name in theirs and ours[name].shape == theirs[name].shape
        # The two may have been stored in different types.
        if not alike or not torch.allclose(ours[name], theirs[name], rtol=0.02, atol=1e-4):
            raise ValueError(f"the model was not converted from this --source: they differ in {name}")


def write_healed(model: Decoder, converted: Path, out: Path) -> None:
    """A copy of `converted` with the new attention, each tensor in its old type. It appears whole or not at all."""
    weight_files, healed = checkpoint.weight_files(converted), model.state_dict()
    with tempfile.TemporaryDirectory(prefix=f".{out.name}.", dir=out.parent) as scratch:
        partial = Path(scratch) / out.name
        partial.mkdir()
        for path in converted.iterdir():
            if path in weight_files:
                tensors = load_file(path)
                tensors |= {name: healed[name].to(old.dtype) for name, old in tensors.items() if name in healed}
                save_file(tensors, partial / path.name, metadata={"format": "pt"})
                shutil.copymode(path, partial / path.name)
            elif path.is_file():
                shutil.copyfile(path, partial / path.name)
        partial.rename(out)
