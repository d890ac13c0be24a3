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
    options.add_brokers(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_agents import metrics
    from posl_agents.clients import Clients
    from posl_agents.current_model import CurrentModel
    from posl_agents.worker import Worker

    settings, model = options.settings_and_model(args)
    current = CurrentModel(settings, model, Path(args.model).stat().st_mtime) if model else CurrentModel(settings)
    log = _start_logging()
    port = metrics.serve(args.metrics_host, args.metrics_port or 0)
    log.info("Starting as %s, with metrics at http://%s:%d/metrics", ", ".join(args.roles), args.metrics_host, port)
    Worker(settings, Clients(args.brokers), args.roles, args.data, current).run()


def _start_logging() -> logging.Logger:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.ERROR)
    logging.getLogger("posl_agents.faust_internals").setLevel(logging.ERROR)  # Faust's chatter bears this name.
    # A new cluster answers so until it has made its offsets topic, and the client tries again.
    logging.getLogger("aiokafka.consumer.group_coordinator").addFilter(
        lambda record: "GroupCoordinatorNotAvailable" not in record.getMessage()
    )
    log = logging.getLogger("posl_agents")
    log.setLevel(logging.INFO)
    return log


def _roles(text: str) -> tuple[str, ...]:
    roles = tuple(dict.fromkeys(role.strip() for role in text.split(",")))
    for role in roles:
        if role not in ROLES:
            raise argparse.ArgumentTypeError(f"there is no role {role!r}. {suggest(role, ROLES)}")
    return roles
