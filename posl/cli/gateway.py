"""Listen for HL7 v2 over MLLP, and pass it on to the observations topic.

A message is acknowledged only once Kafka has its observations.
"""

import argparse
import logging
import signal
import ssl
from contextlib import suppress
from pathlib import Path

from posl.cli import options
from posl_schemas.errors import PoslError, suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add("--port", type=int, default=2575, help="default: %(default)s")
    add(
        "--connect",
        type=options.address,
        action="append",
        default=[],
        metavar="HOST:PORT",
        help="also dial this monitor, which only listens, and redial it; may be repeated",
    )
    options.add_timezone(parser)
    add("--unit", type=_unit, action="append", default=[], metavar="SIGNAL=UNIT", help="overrules a stated unit")
    add("--max-message-bytes", type=options.count, default=1_000_000, metavar="N", help="default: %(default)s")
    add("--max-connections", type=options.count, default=64, metavar="N", help="default: %(default)s")
    add(
        "--idle-seconds",
        type=options.count,
        default=600,
        metavar="N",
        help="to send a message in (default: %(default)s)",
    )
    add("--tls-cert", type=Path, metavar="FILE", help="the gateway's certificate chain, in PEM; turns TLS on")
    add("--tls-key", type=Path, metavar="FILE", help="its key, unless that is in the same file")
    add("--tls-client-ca", type=Path, metavar="FILE", help="admit only senders with a certificate from this authority")
    options.add_log_format(parser)
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl.live.gateway import Gateway, Limits, Publisher
    from posl.readers.shared.recording import ReadOptions
    from posl_agents.monitoring.logs import start_logging

    start_logging("info", args.log_format)
    tls = _tls(args)
    log = logging.getLogger("posl.gateway")
    log.setLevel(logging.INFO)
    settings, clients, topics = options.connect(args, "producer")
    for name, _ in args.unit:
        if name not in settings.ranges:
            log.warning("--unit names %r, which the settings do not use. %s", name, suggest(name, settings.ranges))
    publish = Publisher(clients, topics.observations.name)
    reading = ReadOptions(settings, args.timezone, units=dict(args.unit))
    limits = Limits(args.max_message_bytes, args.max_connections, args.idle_seconds)
    try:
        gateway = Gateway((args.host, args.port), publish, reading, limits, tls)
    except (OSError, OverflowError) as error:
        raise PoslError(f"cannot listen on {args.host}:{args.port}: {error}") from None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with gateway, suppress(KeyboardInterrupt):
        log.info("Listening for MLLP on %s:%d, %s TLS", *gateway.server_address[:2], "with" if tls else "without")
        for address in dict.fromkeys(args.connect):
            gateway.dial(address)
        gateway.serve_forever()
    for reason, count in gateway.counts.most_common():
        log.info("%s (%d in all)", reason, count)


def _tls(args: argparse.Namespace) -> ssl.SSLContext | None:
    if args.tls_cert is None:
        if args.tls_key or args.tls_client_ca:
            raise PoslError("--tls-key and --tls-client-ca need --tls-cert")
        return None
    if args.connect:
        raise PoslError(
            "--connect dials without TLS: give it to a second gateway, with its own --port and no --tls-cert"
        )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(args.tls_cert, args.tls_key, password="")
        if args.tls_client_ca:
            context.load_verify_locations(args.tls_client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise PoslError(f"the --tls files must be PEM, with a matching key that has no password: {error}") from None
    return context


def _unit(text: str) -> tuple[str, str]:
    from posl.readers.shared.signals import convert

    name, _, unit = (part.strip() for part in text.partition("="))
    if not unit:
        raise argparse.ArgumentTypeError(f"must be such as map=kPa, not {text}")
    try:
        convert(1.0, unit, name)
    except PoslError:
        raise argparse.ArgumentTypeError(f"{unit!r} is no known unit of {name}") from None
    return name, unit
