"""Say why a subject's forecast or warning was issued.

It shows the reasons, the readings, each candidate with its weight, the model and settings, and the latest warnings, as
far as Kafka still holds them. Give it the workers' settings.
"""

import argparse
import math
from datetime import datetime
from zoneinfo import ZoneInfo

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("subject", metavar="SUBJECT", help="its id")
    parser.add_argument(
        "time",
        type=_time,
        nargs="?",
        metavar="TIME",
        help="such as 2021-01-01T11:05, in the settings' time zone or UTC unless it names one (default: the latest)",
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no time; write it like 2021-01-01T11:05") from None


def run(args: argparse.Namespace) -> None:
    from posl.live.explanation import find_story, tell

    settings, clients, topics = options.connect(args, "consumer", create=False)
    asked = args.time and args.time.replace(tzinfo=args.time.tzinfo or ZoneInfo(settings.timezone or "UTC")).timestamp()
    story = find_story(clients, topics, settings, args.subject, math.inf if asked is None else asked)
    print(*tell(story, settings, asked), sep="\n")
