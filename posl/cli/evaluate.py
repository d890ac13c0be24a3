"""Say how good the forecasts are on recordings, beside simple methods, and what personalising adds.

With no --model, pooled models are trained and tested on separate subjects and times of the recordings.
With several, they are compared with the first.
"""

import argparse
import json
from pathlib import Path

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser)
    parser.add_argument(
        "--model",
        dest="models",
        type=Path,
        action="append",
        default=[],
        metavar="MODEL",
        help="a pooled model from `posl train`, or starter; repeat it to compare models",
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl.evaluation.evaluate import evaluate_observations, named_models

    models = named_models(args.models)
    args.model = next(iter(models.values()), None)
    settings, _, observations = options.open_recordings(args)
    result = evaluate_observations(observations, settings, models, options.choice_of(args))
    print(json.dumps(result.to_dict(), indent=2) if args.json else result)
