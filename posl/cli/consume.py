"""Read the forecasts topic.

Prints new forecasts as JSON lines. With --out, writes the whole topic as a table, without repeats.
"""

import argparse
import signal
import sys
import threading
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

import msgspec

from posl.cli import options
from posl_schemas.records import Forecast

_FORECASTS_A_WRITE = 5000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="FORECASTS", help="the table to write, as `posl forecast` does")
    parser.add_argument(
        "--until-idle",
        type=options.positive_number,
        metavar="SECONDS",
        help="stop when no forecast has come for this long (default: at Ctrl-C)",
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents.clients import Clients
    from posl_agents.streams import read_forecasts
    from posl_agents.topics import ensure_topics

    settings, _ = options.settings_and_model(args)
    clients = Clients(args.brokers)
    topics = ensure_topics(clients, settings.kafka, ["consumer"])
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())  # The usual way to end, so the table is still written.
    lots = takewhile(lambda _: not stop.is_set(), read_forecasts(clients, topics, bool(args.out), args.until_idle))
    if args.out:
        print(f"Wrote {_write(lots, args.out):,} forecasts to {args.out}.", file=sys.stderr)
        return
    encoder = msgspec.json.Encoder()
    for lot in lots:
        sys.stdout.buffer.write(encoder.encode_lines(lot))
        sys.stdout.buffer.flush()


def _write(lots: Iterable[list[Forecast]], path: Path) -> int:
    from rich.console import Console

    from posl.tables import records_to_frame
    from posl.writers import write_forecasts

    seen: dict[str, set[tuple[float, int]]] = {}
    waiting: list[Forecast] = []
    count = 0
    with write_forecasts(path) as table, Console(stderr=True).status("Waiting for forecasts") as status:
        for lot in lots:
            for forecast in lot:
                steps = seen.setdefault(forecast.subject_id, set())
                # A time comes twice if a clock was reset, and a step's number if the subject was readmitted.
                if (step := (forecast.time.timestamp(), forecast.step)) not in steps:
                    steps.add(step)
                    waiting.append(forecast)
                    count += len(forecast.horizons)
            status.update(f"Read {count:,} forecasts")
            if len(waiting) >= _FORECASTS_A_WRITE:
                table.write(records_to_frame(waiting))
                waiting = []
        table.write(records_to_frame(waiting))
    return count
