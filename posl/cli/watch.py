"""Show the ward of a running pipeline in a browser.

Every bed, the most at risk first, with its trend, forecast and warning. It only reads from Kafka. Give it the
workers' settings. Beyond loopback it needs --tls-cert and --logins, or else --behind-proxy.
"""

import argparse
import logging
import signal
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from posl.cli import options
from posl_schemas.errors import PoslError

if TYPE_CHECKING:
    from posl_agents.kafka.clients import Clients
    from posl_agents.kafka.topics import Topics

_RETRY_SECONDS = 1

_log = logging.getLogger("posl.watch")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=8650, metavar="N", help="default: %(default)s")
    options.add_log_format(parser)
    options.add_brokers(parser)
    options.add_settings(parser)
    parser.add_argument(
        "--also",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="the settings of a further pipeline, whose target is shown for the same beds; may be repeated",
    )
    add = parser.add_argument_group("for other machines").add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a name in the page's address; may be repeated",
    )
    add("--tls-cert", type=Path, metavar="FILE", help="the page's certificate chain, in PEM; turns TLS on")
    add("--tls-key", type=Path, metavar="FILE", help="its key, unless that is in the same file")
    add("--logins", type=Path, metavar="FILE", help="who may look, a line NAME:PASSWORD for each")
    add("--behind-proxy", action="store_true", help="state that only a proxy with TLS and a login can reach the port")


def run(args: argparse.Namespace) -> None:
    from posl.engine.choosing import Choice
    from posl.watch.access import Access, read_logins, tls_context
    from posl.watch.feed import Feed, worst_link
    from posl.watch.server import serving
    from posl.watch.ward import Link, Ward
    from posl_agents.kafka.clients import Clients
    from posl_agents.monitoring.logs import start_logging

    access = Access(
        args.host,
        args.port,
        names=tuple(args.allow_host),
        tls=tls_context(args.tls_cert, args.tls_key),
        logins=read_logins(args.logins) if args.logins else (),
        behind_proxy=args.behind_proxy,
    )
    start_logging("info", args.log_format)
    _log.setLevel(logging.INFO)
    settings, _ = options.settings_and_model(args)
    ward, feeds = Ward(settings), list[Feed]()
    for path in args.also:
        ward.add_pipeline(Choice(config=path).settings())
    connections = [Clients(args.brokers, settings=each.rules.settings.kafka) for each in ward.pipelines]

    def link() -> Link:
        return worst_link(feeds) if len(feeds) == len(connections) else "waiting"

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), serving(ward, link, access) as address, ExitStack() as running:
        _log.info("The ward is at %s", address)
        for each, clients in zip(ward.pipelines, connections, strict=True):
            feeds.append(running.enter_context(Feed(clients, _wait_for_topics(clients), each)))
        while not any(feed.has_failed for feed in feeds):
            time.sleep(_RETRY_SECONDS)
        raise PoslError("reading from Kafka has failed, as the log above shows")


def _wait_for_topics(clients: "Clients") -> "Topics":
    from posl_agents.kafka.topics import MissingTopics, NoBroker, ensure_topics

    said = None
    while True:
        try:
            return ensure_topics(clients, clients.settings, ["watch"], create=False)
        except (MissingTopics, NoBroker) as error:
            if str(error) != said:
                _log.warning("Waiting, because %s", said := str(error))
        time.sleep(_RETRY_SECONDS)
