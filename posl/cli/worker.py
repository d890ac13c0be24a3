"""Run the pipeline's agents against Kafka.

Start more workers, each with its own --data, to share the partitions. SIGTERM or Ctrl-C commits and stops.
With --model and no trainer role, that model alone is used; with a trainer, it serves while none is published.
"""

import argparse
import logging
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
    parser.add_argument(
        "--metrics-port", type=int, metavar="N", help="serve /metrics on this port; 0 takes a free one (default: 0)"
    )
    parser.add_argument("--metrics-host", default="127.0.0.1", metavar="HOST", help="default: %(default)s")
    parser.add_argument(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="debug may show subjects and readings (default: %(default)s)",
    )
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents import metrics
    from posl_agents.clients import Clients
    from posl_agents.current_model import CurrentModel
    from posl_agents.logs import start_logging
    from posl_agents.worker import Worker

    settings, model = options.settings_and_model(args)
    current = CurrentModel(settings, model, Path(args.model).stat().st_mtime) if model else CurrentModel(settings)
    start_logging(args.log_level)
    log = logging.getLogger("posl_agents")
    port = metrics.serve(args.metrics_host, args.metrics_port or 0)
    log.info("Starting as %s, with metrics at http://%s:%d/metrics", ", ".join(args.roles), args.metrics_host, port)
    Worker(settings, Clients(args.brokers), args.roles, args.data, current).run()


def _roles(text: str) -> tuple[str, ...]:
    roles = tuple(dict.fromkeys(role.strip() for role in text.split(",")))
    for role in roles:
        if role not in ROLES:
            raise argparse.ArgumentTypeError(f"there is no role {role!r}. {suggest(role, ROLES)}")
    return roles
