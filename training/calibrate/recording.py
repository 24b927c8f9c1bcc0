"""What a scorer is fitted to."""

from typing import IO

import numpy
import torch
from torch import Tensor

from training.calibrate.frozen_model import compute_type


class Recording:
    """A layer's inputs and labels. The inputs wait on disk, since those of all layers can outgrow the memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.labels: list[Tensor] = []

    def add(self, inputs: Tensor, labels: Tensor) -> None:
        self.file.write(inputs.to(compute_type()).view(torch.uint8).numpy().tobytes())
        self.labels.append(labels)

    def read(self) -> tuple[Tensor, Tensor]:
        self.file.seek(0)
        labels = torch.cat(self.labels)
        inputs = torch.from_numpy(numpy.fromfile(self.file, numpy.uint8)).view(compute_type())
        return inputs.view(len(labels), -1), labels
