"""The options that several commands share."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

    from posl_models.pooled import PooledModel
    from posl_schemas.records import Observation
    from posl_schemas.settings import Settings


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of changes to the preset's settings")
    parser.add_argument("--preset", metavar="NAME", help="the settings to start from: default, paper or bare")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", type=Path, help="a pooled model from `posl train`; without --config or --preset, its settings apply"
    )


def add_recordings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="recordings: subject_id, time, signals")
    parser.add_argument("--subjects", type=Path, metavar="FILE", help="baseline covariates, a row for each subject")


def add_brokers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--brokers",
        metavar="HOST:PORT",
        default=os.environ.get("POSL_BROKERS") or "127.0.0.1:9092",
        help="Kafka's address (default: POSL_BROKERS, or 127.0.0.1:9092)",
    )


def positive_number(text: str) -> float:
    if not (number := float(text)) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
    return number


def settings_and_model(args: argparse.Namespace) -> "tuple[Settings, PooledModel | None]":
    from posl_schemas.settings import load_settings

    if getattr(args, "model", None) is None:
        return load_settings(args.config, args.preset), None

    from posl.forecaster import settings_of
    from posl_models.pooled import PooledModel

    model = PooledModel.load(args.model)
    settings = load_settings(args.config, args.preset) if args.config or args.preset else settings_of(model)
    model.check(settings)
    return settings, model


def progress_bar() -> "Progress":
    """On a terminal's standard error, and gone once the work is done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def read_recordings(args: argparse.Namespace, settings: "Settings") -> "Iterator[Observation]":
    import pandas as pd

    from posl.recordings import from_frame, read_csv, tidy

    frame = pd.concat([tidy(read_csv(path), settings, str(path)) for path in args.files], ignore_index=True)
    subjects = read_csv(args.subjects) if args.subjects else None
    with progress_bar() as bar:
        yield from bar.track(from_frame(frame, subjects, settings), total=len(frame), description="Observations")
