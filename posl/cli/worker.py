"""Run the pipeline's agents against Kafka.

Start more workers, each with its own --data, to share the partitions. SIGTERM or Ctrl-C commits and stops.
With --model and no trainer role, that model alone is used; with a trainer, it serves while none is published.
The starter model always gives way to a published one.
"""

import argparse
import logging
import math
import time
from pathlib import Path

from posl.cli import options
from posl_schemas.errors import suggest

ROLES = ("learner", "ensembler", "trainer")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--roles", type=_roles, default=",".join(ROLES), help="default: %(default)s")
    options.add_model(parser)
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("posl-data/worker"),
        metavar="DIR",
        help="where the local copy of the state is kept (default: %(default)s)",
    )
    options.add_metrics(parser)
    parser.add_argument(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="debug may show subjects and readings (default: %(default)s)",
    )
    options.add_log_format(parser)
    parser.add_argument(
        "--session-timeout",
        type=_seconds,
        default=15,
        metavar="S",
        help="seconds of silence after which other workers take over (default: %(default)s)",
    )
    parser.add_argument(
        "--stall-timeout",
        type=_seconds,
        default=90,
        metavar="S",
        help="seconds without progress until /healthz fails; after twice as many it exits (default: %(default)s)",
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents.kafka.clients import Clients
    from posl_agents.monitoring import metrics
    from posl_agents.monitoring.health import Health
    from posl_agents.monitoring.logs import start_logging
    from posl_agents.roles.current_model import CurrentModel
    from posl_agents.worker import Worker
    from posl_models.pooled.model import is_starter

    start_logging(args.log_level, args.log_format)
    log = logging.getLogger("posl_agents")
    settings, model = options.settings_and_model(args, log.warning)
    current = CurrentModel(settings)
    if model:
        # The starter's file is as old as the installation. What matters is how long it has waited for a successor.
        current = CurrentModel(settings, model, time.time() if is_starter(model) else args.model.stat().st_mtime)
    health = Health(args.stall_timeout)
    port = metrics.serve(args.metrics_host, args.metrics_port or 0, health)
    log.info("Starting as %s, with metrics at http://%s:%d/metrics", ", ".join(args.roles), args.metrics_host, port)
    clients = Clients(args.brokers, settings=settings.kafka)
    Worker(settings, clients, args.roles, args.data, current, health, args.session_timeout).run()


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 1 <= seconds <= 3600:
        raise argparse.ArgumentTypeError(f"give seconds between 1 and 3600, not {text!r}")
    return seconds


def _roles(text: str) -> tuple[str, ...]:
    roles = tuple(dict.fromkeys(role.strip() for role in text.split(",")))
    for role in roles:
        if role not in ROLES:
            raise argparse.ArgumentTypeError(f"there is no role {role!r}. {suggest(role, ROLES)}")
    return roles
