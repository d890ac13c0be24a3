"""The command line. Each command is a module with a docstring, `add_arguments` and `run`.

Commands import what is heavy inside `run`, so that `--help` is quick.
"""

import argparse
import importlib
import logging
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from posl.output.terminal import printable
from posl_schemas.errors import Caveat, PoslError

COMMANDS = (
    "demo",
    "ward",
    "inspect",
    "settings",
    "evaluate",
    "train",
    "forecast",
    "report",
    "simulate",
    "broker",
    "worker",
    "status",
    "watch",
    "explain",
    "models",
    "produce",
    "gateway",
    "deliver",
    "consume",
    "erase",
)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        with _caveats_as_notes():
            return args.run(args) or 0
    except BrokenPipeError:
        sys.stderr.close()  # The reader has left, as `head` does; Python would complain at exit.
        return 141
    except (PoslError, OSError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        if getattr(args, "log_format", None) == "json":
            logging.getLogger("posl").error("%s", cause)
        else:
            print(f"posl {args.command}: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


@contextmanager
def _caveats_as_notes() -> Iterator[None]:
    with warnings.catch_warnings(action="always", category=Caveat):
        show_others, shown = warnings.showwarning, set()

        def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if category is not Caveat:
                show_others(message, category, *where)
            elif str(message) not in shown:
                shown.add(str(message))
                print(printable(f"Note: {message}."), file=sys.stderr)

        warnings.showwarning = show  # type: ignore[assignment]
        yield


class _Version(argparse.Action):
    """Looking the version up takes a while, so it waits until it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"posl {version('posl')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="posl", description="Personalized online forecasts for many streams.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"posl.cli.{name}")
        description = module.__doc__ or ""
        paragraphs = [textwrap.fill(paragraph, 78) for paragraph in description.split("\n\n")]
        command = commands.add_parser(
            name,
            help=description.partition("\n")[0],
            description="\n\n".join(paragraphs),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
