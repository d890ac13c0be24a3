"""Send recordings to the observations topic, in time order."""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator

from posl.cli import options
from posl_schemas.records import Observation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser)
    parser.add_argument(
        "--speed", type=options.positive_number, metavar="X", help="X times real time (default: as fast as it goes)"
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents.clients import Clients
    from posl_agents.streams import send_observations
    from posl_agents.topics import ensure_topics
    from posl_models.links import message_keys

    settings, _ = options.settings_and_model(args)
    clients = Clients(args.brokers)
    topics = ensure_topics(clients, settings.kafka, ["producer"])
    observations = options.read_recordings(args, settings)
    paced = _paced(observations, args.speed) if args.speed else observations
    count = send_observations(clients, topics, paced, message_keys(settings))
    print(f"Sent {count:,} observations to {topics.observations.name}.", file=sys.stderr)


def _paced(observations: Iterable[Observation], speed: float) -> Iterator[Observation]:
    first, started = None, 0.0
    for observation in observations:
        if first is None:
            first, started = observation.time, time.monotonic()
        due = started + (observation.time - first).total_seconds() / speed
        while (wait := due - time.monotonic()) > 0:
            time.sleep(min(wait, 60))
        yield observation
