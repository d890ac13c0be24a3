"""Erase a subject from a running pipeline, and say what remains of it.

It leaves both states, its linked groups, the trainer's sample and the ward's page, and its warning ends. Pipelines that
share the feed erase it too. Stop sending its records first, since a later one begins a new stay.
"""

import argparse

from posl.cli import options
from posl.output.terminal import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("subject", metavar="SUBJECT", help="its subject_id")
    parser.add_argument(
        "--timeout",
        type=options.positive_number,
        default=120,
        metavar="S",
        help="seconds to wait for the workers (default: %(default)s)",
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl.live.erasing import Eraser
    from posl.live.remains import remains_of

    settings, clients, topics = options.connect(args, "eraser", create=False)
    eraser = Eraser(settings, clients, topics, args.subject)
    eraser.erase(args.timeout)
    print(printable(f"Erased {args.subject!r} from the states of the pipeline {topics.prefix!r}."))
    print("The trainer, the ward's page and other pipelines on this feed drop it as they read on.")
    if not eraser.was_observed():
        print(f"Note: {topics.observations.name} has no observation with this id. If it should have, check the id.")
    if note := eraser.end_forgotten_warning():
        print(note)
    print("\nWhat remains:", *remains_of(settings, clients, topics, args.subject), sep="\n- ")
