"""Run Apache Kafka on this machine, without Docker.

One node on loopback, until Ctrl-C. The first run fetches Kafka into your cache.
"""

import argparse
import signal
import sys
import time
from pathlib import Path

from posl_schemas.errors import PoslError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=9092, metavar="N", help="default: %(default)s")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("posl-data/broker"),
        metavar="DIR",
        help="where the topics are kept (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    from posl.broker import LocalBroker
    from posl.broker.supply import missing_jars

    broker = LocalBroker(args.data, args.port)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print("Fetching Kafka (once) and starting it..." if missing_jars() else "Starting Kafka...", file=sys.stderr)
    try:
        with broker:
            print(f"Kafka is ready at {broker.address}, with its data in {args.data}. Ctrl-C stops it.", flush=True)
            while broker.running:
                time.sleep(0.2)
    except KeyboardInterrupt:
        return
    raise PoslError(f"Kafka ended unexpectedly (see {broker.log})")
