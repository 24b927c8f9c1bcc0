"""What `headshard calibrate` sends on standard input, and the lines of JSON that it reads back."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict, TypeVar

Item = TypeVar("Item")


class Refusal(Exception):
    """Something the user can put right."""


class Sample(TypedDict):
    prompt: list[int]
    answer: list[int]
    # The prompt's tokens that the answer repeats, as a start and an end.
    source: list[int]


class Layer(TypedDict):
    units: int
    window: int | None
    scale: float
    rope_frequencies: list[float]
    rope_amplitude: float
    rope_pairing: str


class ModelDescription(TypedDict):
    path: str
    family: str
    activation: str
    layers: list[Layer]
    # The keys of config.json that transformers does not work out from a GGUF file.
    gguf_config: dict[str, int | bool]


class Result(TypedDict):
    data: dict[str, Any]
    measures: dict[str, Any]


def send(**message: object) -> None:
    print(json.dumps(message, allow_nan=False), flush=True)


def with_progress(stage: str, items: Sequence[Item]) -> Iterator[Item]:
    for done, item in enumerate(items):
        send(stage=stage, share=done / len(items))
        yield item
    send(stage=stage, share=1)
