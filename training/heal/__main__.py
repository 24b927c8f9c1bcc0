"""python -m training.heal MODEL --source FOLDER --calibration FILE --out FOLDER"""

import argparse
import signal
import sys
from pathlib import Path

from tokenizers import Tokenizer
from torch import Tensor
from tqdm import tqdm

from training.heal.fit import heal_layers
from training.heal.folders import check_descent, open_model, write_healed
from training.heal.text import perplexity, read_text, read_windows

SCORED_WINDOWS = 8
# One to fit, one to judge each layer's fit, and one to score.
FEWEST_WINDOWS = 3


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError("expected a whole number from 2 up")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m training.heal", description="Fit each layer's attention in a converted model to its source's."
    )
    parser.add_argument("model", type=Path, help="a folder that `headshard convert` wrote")
    parser.add_argument("--source", type=Path, required=True, help="the Llama folder, or its lossless conversion")
    parser.add_argument("--calibration", type=Path, required=True, help="text to fit on")
    parser.add_argument("--evaluation", type=Path, help="text to score on (default: a part kept out of the fit)")
    parser.add_argument("--out", type=Path, required=True, help="a new folder")
    parser.add_argument(
        "--calibration-tokens", type=count, default=16384, help="most tokens to fit on (default: %(default)s)"
    )
    parser.add_argument("--window", type=count, default=512, help="tokens in a sequence (default: %(default)s)")
    parser.add_argument("--steps", type=count, default=90, help="Adam steps for each layer (default: %(default)s)")
    return parser.parse_args()


def fitting_and_scoring_windows(arguments: argparse.Namespace) -> tuple[Tensor, Tensor]:
    tokenizer = Tokenizer.from_str(read_text(arguments.model / "tokenizer.json"))
    tokenizer.no_truncation()
    wanted = max(arguments.calibration_tokens // arguments.window, FEWEST_WINDOWS)
    windows = read_windows(arguments.calibration, tokenizer, arguments.window, wanted + SCORED_WINDOWS)
    if len(windows) < FEWEST_WINDOWS:
        raise ValueError(f"{arguments.calibration} must fill at least {FEWEST_WINDOWS} windows of {arguments.window}")
    if arguments.evaluation:
        return windows[-wanted:], read_windows(arguments.evaluation, tokenizer, arguments.window, SCORED_WINDOWS)
    scored = min(max(len(windows) // 5, 1), SCORED_WINDOWS)
    return windows[:-scored][:wanted], windows[-scored:]


def heal(arguments: argparse.Namespace) -> None:
    out = arguments.out.resolve()
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise ValueError(f"{arguments.out} already exists; choose another --out")
    model, source = open_model(arguments.model), open_model(arguments.source)
    check_descent(model, source)
    if arguments.window > model.config.max_position_embeddings:
        raise ValueError(f"--window is above the model's context of {model.config.max_position_embeddings} tokens")
    fitting, scoring = fitting_and_scoring_windows(arguments)
    out.parent.mkdir(parents=True, exist_ok=True)

    print(f"Fitting on {fitting.numel()} tokens and scoring on {scoring.numel()} others", flush=True)
    print(f"Perplexity of the source: {perplexity(source, scoring):.2f}", flush=True)
    print(f"Perplexity before: {perplexity(model, scoring):.2f}", flush=True)
    errors = heal_layers(model, source, fitting, arguments.steps)
    progress = tqdm(errors, desc="Healing", total=len(model.model.layers), unit="layer", disable=None)
    for layer, (before, after) in enumerate(progress):
        tqdm.write(f"Layer {layer}: relative error {before:.4f} -> {after:.4f}", file=sys.stderr)
    write_healed(model, arguments.model, out)
    print(f"Perplexity after: {perplexity(open_model(out), scoring):.2f}\n{out}")


def main() -> None:
    arguments = parse_arguments()
    # Unwinding, unlike dying of the signal, removes a half-written folder.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        heal(arguments)
    except (ValueError, OSError) as error:
        sys.exit(f"heal: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main()
