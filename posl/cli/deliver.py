"""Send warnings on, to a webhook or as HL7 v2 alerts.

Each event is sent until the receiver takes it, in order for its subject. A webhook's secret is read from
POSL_WEBHOOK_SECRET or POSL_WEBHOOK_SECRET_FILE.
"""

import argparse
import logging
import os
import re
import signal
import ssl
import threading
from pathlib import Path

from posl.cli import options
from posl_schemas.errors import PoslError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    receiver, add = parser.add_mutually_exclusive_group(required=True), parser.add_argument
    receiver.add_argument("--webhook", metavar="URL", help="post each event there, signed as Standard Webhooks says")
    receiver.add_argument("--hl7", type=options.address, metavar="HOST:PORT", help="send IHE PCD-04 alerts over MLLP")
    add("--name", type=_name, help="under which Kafka keeps this receiver's progress (default: webhook or hl7)")
    add(
        "--stale-seconds",
        type=options.count,
        default=600,
        metavar="N",
        help="a warning that cleared longer ago is no longer raised (default: %(default)s)",
    )
    add("--tls", action="store_true", help="use TLS for --hl7, as each of the next three does")
    add("--tls-ca", type=Path, metavar="FILE", help="the authorities to trust, in PEM (default: the system's)")
    add("--tls-cert", type=Path, metavar="FILE", help="a client certificate, in PEM")
    add("--tls-key", type=Path, metavar="FILE", help="its key, unless that is in the same file")
    options.add_metrics(parser)
    options.add_log_format(parser)
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl.live.delivery.courier import Courier
    from posl.live.delivery.pcd04 import AlertManager
    from posl.live.delivery.webhook import Webhook
    from posl_agents.monitoring import metrics
    from posl_agents.monitoring.health import Health
    from posl_agents.monitoring.logs import start_logging

    start_logging("info", args.log_format)
    log = logging.getLogger("posl.live.delivery")
    log.setLevel(logging.INFO)
    tls, wants_tls = _tls(args), any((args.tls, args.tls_ca, args.tls_cert))
    webhook = None if args.hl7 else Webhook(args.webhook, os.environ, tls)
    if webhook and wants_tls and not args.webhook.lower().startswith("https:"):
        raise PoslError("the --tls options need a --webhook that begins with https://")
    settings, clients, topics = options.connect_or_set_up(args, "deliver")
    receiver = webhook or AlertManager(args.hl7, settings.episodes.direction, tls if wants_tls else None)
    name, health, stop = args.name or ("webhook" if webhook else "hl7"), Health(), threading.Event()
    courier = Courier(clients, topics, name, receiver, args.stale_seconds, health)
    port = metrics.serve(args.metrics_host, args.metrics_port or 0, health)
    log.info("Delivering to %s, with metrics at http://%s:%d/metrics", name, args.metrics_host, port)

    def drain(*_: object) -> None:
        stop.set()
        health.begin_drain()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, drain)
    with health.enforced():
        courier.run(stop.is_set)
    log.info("Delivery has stopped")


def _tls(args: argparse.Namespace) -> ssl.SSLContext:
    if args.tls_key and not args.tls_cert:
        raise PoslError("--tls-key needs --tls-cert")
    try:
        context = ssl.create_default_context(cafile=args.tls_ca)
        if args.tls_cert:
            context.load_cert_chain(args.tls_cert, args.tls_key, password="")
    except OSError as error:
        raise PoslError(f"the --tls files must be PEM, with a matching key that has no password: {error}") from None
    return context


def _name(text: str) -> str:
    if not re.fullmatch(r"[\w.-]{1,40}", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"must be up to 40 letters, digits, dots and hyphens, not {text!r}")
    return text
