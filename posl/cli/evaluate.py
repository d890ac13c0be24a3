"""Say how good the forecasts are on recordings, beside simple methods, and what personalising adds.

With no --model, pooled models are trained and tested on separate subjects and times of the recordings.
With several, they are compared with the first.

With --pipeline in place of recordings, it scores what running pipelines have published, on the same steps.
"""

import argparse
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING

from posl.cli import options

if TYPE_CHECKING:
    from posl.evaluation.result import Evaluation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser, nargs="*")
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
    running = parser.add_argument_group("running pipelines")
    running.add_argument("--pipeline", nargs="+", action="extend", metavar="PREFIX", help="each one's topic_prefix")
    running.add_argument(
        "--hours", type=options.positive_number, metavar="N", help="only what was published in the last N hours"
    )
    options.add_brokers(parser)
    parser.set_defaults(refuse=parser.error)


def run(args: argparse.Namespace) -> None:
    if args.pipeline and (args.files or args.models or args.subjects):
        args.refuse("--pipeline scores what was published, so it takes no FILE, --subjects or --model")
    if not args.pipeline and (args.hours or not args.files):
        args.refuse("--hours needs --pipeline" if args.hours else "give a FILE, or --pipeline")
    result = _of_pipelines(args) if args.pipeline else _of_recordings(args)
    print(json.dumps(result.to_dict(), indent=2) if args.json else result)


def _of_pipelines(args: argparse.Namespace) -> "Evaluation":
    from posl.evaluation.pipelines import evaluate_pipelines
    from posl_agents.kafka.clients import Clients
    from posl_agents.kafka.streams import published_forecasts
    from posl_agents.kafka.topics import ensure_topics
    from posl_schemas.settings import KafkaSettings

    settings, _ = options.settings_and_model(args)
    clients, since = Clients(args.brokers), time.time() - 3600 * args.hours if args.hours else 0
    found = {name: ensure_topics(clients, KafkaSettings(name), ["consumer"], create=False) for name in args.pipeline}
    return evaluate_pipelines(
        {name: published_forecasts(clients, each, since) for name, each in found.items()}, settings
    )


def _of_recordings(args: argparse.Namespace) -> "Evaluation":
    from posl.evaluation.evaluate import evaluate_observations, named_models

    models = named_models(args.models)
    args.model = next(iter(models.values()), None)
    settings, _, observations = options.open_recordings(args)
    return evaluate_observations(observations, settings, models, options.choice_of(args))
