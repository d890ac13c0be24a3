"""Send recordings to the observations topic, in time order."""

import argparse
import sys

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser)
    parser.add_argument(
        "--speed", type=options.positive_number, metavar="X", help="X times real time (default: as fast as it goes)"
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents.kafka.streams import paced, send_observations
    from posl_models.features.links import message_keys

    settings, clients, topics = options.connect(args, "producer")
    *_, observations = options.open_recordings(args, is_whole=False)
    if args.speed:
        observations = paced(observations, args.speed)
    count = send_observations(clients, topics, observations, message_keys(settings))
    print(f"Sent {count:,} observations to {topics.observations.name}.", file=sys.stderr)
