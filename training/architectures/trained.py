"""Trains test/fixtures/architectures/trained: python -m training.architectures.trained [NAME ...] [--text FILE]"""

import argparse
import time
from contextlib import suppress
from pathlib import Path

import torch
import transformers
from torch import nn

from training.architectures import checks
from training.architectures.recipe import train
from training.architectures.reference import TOKENS, reference
from training.architectures.score import HeldOut, score
from training.architectures.task import PAIRS, DistantRecallTask
from training.architectures.twins import NAMES, make_twin, save_and_reload
from training.fixtures.files import FIXTURES, empty_folder, passage, write_json
from training.fixtures.tiny_text import TinyText, train_text
from training.heal.text import read_text
from training.recall.twins import VOCABULARY, parameter_count
from training.retention.decisions import CloseCall

TRAINING_SEED, HELD_OUT_SEED, REFERENCE_SEED = 1, 2, 3
REFERENCE_DRAWS = 50
# Greedy text from so small a model soon repeats.
DISTINCT_GREEDY_TOKENS = 4


def split_passage() -> tuple[str, str]:
    """Its last quarter is held out whatever the training text, so that all models share their cases."""
    text = passage()
    cut = 3 * len(text) // 4
    return text[:cut], text[cut:]


def clear_reference(model: nn.Module, task: DistantRecallTask) -> dict[str, object]:
    for _ in range(REFERENCE_DRAWS):
        with suppress(CloseCall):
            tokens = task.draw(1, PAIRS, PAIRS, TOKENS - 4 * PAIRS).tokens[0].tolist()
            return reference(model, tokens, DISTINCT_GREEDY_TOKENS)
    raise ValueError("No held-out sequence gives this model clear choices")


def write_model(name: str, text: TinyText, task: DistantRecallTask, held_out: HeldOut) -> None:
    torch.manual_seed(TRAINING_SEED)
    model = make_twin(name)
    started = time.process_time()
    train(model, task, name)
    cost = {"parameters": parameter_count(model), "training_seconds": round(time.process_time() - started)}
    folder = empty_folder(f"architectures/trained/{name}")
    text.save(folder)
    with torch.no_grad():
        stored = save_and_reload(model, folder)
        scores = cost | score(stored, held_out)
        write_json(folder / "score.json", scores)
        print(f"{name}: {scores}", flush=True)
        sequences = DistantRecallTask(text.tokenizer, split_passage()[1], REFERENCE_SEED)
        write_json(folder / "reference.json", clear_reference(stored, sequences))


def write_cases(text: TinyText, held_out: HeldOut) -> None:
    cases = []
    for *prompt, answer in (row for rows in held_out.cases for row in rows.tolist()):
        cases.append({"prompt": text.tokenizer.decode(prompt), "answer": text.tokenizer.decode([answer])})
        assert text.tokenizer.encode(cases[-1]["prompt"]).ids == prompt
    write_json(FIXTURES / "architectures" / "trained" / "cases.json", cases)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m training.architectures.trained", description="Train a tiny model of each architecture."
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--text", type=Path, help="English text to train on (default: the start of demo/passage.txt)")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(NAMES):
        parser.error(f"unknown model {name}; choose from {', '.join(NAMES)}")

    # Matrices this small gain nothing from threads, and one thread fixes the order of sums.
    torch.set_num_threads(1)
    # Sharp attention and long decays leave denormals, which are slow.
    torch.set_flush_denormal(True)
    transformers.logging.disable_progress_bar()
    checks.check()
    text = train_text(VOCABULARY, adds_bos=False)
    start, end = split_passage()
    try:
        task = DistantRecallTask(text.tokenizer, read_text(arguments.text) if arguments.text else start, TRAINING_SEED)
    except (OSError, ValueError) as error:
        parser.error(f"cannot train on {arguments.text}: {error}")
    held_out = HeldOut.draw(DistantRecallTask(text.tokenizer, end, HELD_OUT_SEED))
    for name in arguments.names or NAMES:
        task.recall.generator.manual_seed(TRAINING_SEED)
        write_model(name, text, task, held_out)
    write_cases(text, held_out)


if __name__ == "__main__":
    main()
