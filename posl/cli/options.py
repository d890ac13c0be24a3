"""The options that several commands share."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, cast
from zoneinfo import ZoneInfo

from posl_schemas.errors import PoslError

if TYPE_CHECKING:
    from rich.progress import Progress

    from posl.engine.choosing import Choice
    from posl.readers.intake import Intake
    from posl.readers.shared.recording import ReadOptions
    from posl_agents.kafka.clients import Clients
    from posl_agents.kafka.topics import Topics
    from posl_models.pooled.model import PooledModel
    from posl_schemas.records import Observation
    from posl_schemas.settings import Settings


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of changes to the settings")
    parser.add_argument("--preset", metavar="NAME", help="what to start from: default, paper, bare, none or model")
    parser.add_argument("--target", metavar="NAME", help="the signal to forecast (default: the settings', or map)")
    parser.add_argument(
        "--step", metavar="TIME", help="such as 30s, 1h, 1bd or 1mo (default: with --target, the recordings' cadence)"
    )
    parser.add_argument(
        "--horizon", metavar="TIME", help="how far ahead, in steps or such as 24h; several as 5,15, or a path as 1..48"
    )
    parser.add_argument("--quantiles", metavar="LEVELS", help="quantiles to give too, such as 0.1,0.5,0.9")


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, help="a pooled model from `posl train`, or starter, with its settings")


def add_recordings(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument("files", type=Path, nargs=nargs, metavar="FILE", help="recordings, folders, or - for stdin")
    parser.add_argument("--subjects", type=Path, metavar="FILE", help="baseline covariates, a row for each subject")
    parser.add_argument("--future", type=Path, metavar="FILE", help="planned signals for times after the last reading")
    left_open = parser.add_argument_group("what a file leaves open")
    add = left_open.add_argument
    add(
        "--column",
        type=_pair,
        action="append",
        default=[],
        metavar="OURS=THEIRS",
        help="such as map=ART1, time=date+hour, or subject_id=none for one subject",
    )
    add("--unit", type=_pair, action="append", default=[], metavar="SIGNAL=UNIT", help="such as map=kPa")
    add_timezone(left_open)
    add("--repeated-hour", choices=("first", "second"), help="which it is, where daylight saving ends")
    add("--date-order", choices=("dmy", "mdy"), help="whether the day or the month comes first")
    add("--time-unit", choices=("ms", "s", "min", "h", "excel"), help="of times that are numbers")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, a point or a comma")
    add("--missing", action="append", default=[], metavar="TEXT", help="a further way to write no reading")
    add("--encoding", type=_encoding, metavar="NAME", help="of text with no byte-order mark, such as cp1250")
    add("--drop-extra-cells", action="store_true", help="leave out the cells that lie past a table's header")
    add("--panel", action="store_true", help="the table has a column for each subject, or for each date")
    add("--as-is", action="store_true", help="go on though many rows are lost or collide")
    add("--sheet", metavar="NAME", help="the workbook's sheet to read")


def _pair(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def add_timezone(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--timezone",
        type=_zone,
        metavar="ZONE",
        help="of times with no zone, such as Europe/Paris (default: the settings', or UTC)",
    )


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise argparse.ArgumentTypeError(f"{name!r} is no time zone; write it like Europe/Paris") from None


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is no known encoding") from None
    return name


def add_brokers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--brokers",
        metavar="HOST:PORT",
        default=parser.argument_default or os.environ.get("POSL_BROKERS") or "127.0.0.1:9092",
        help="Kafka's address (default: POSL_BROKERS, or 127.0.0.1:9092)",
    )


def add_log_format(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--log-format", choices=("text", "json"), default="text", help="default: %(default)s")


def add_metrics(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metrics-port", type=int, metavar="N", help="for /metrics, /healthz and /readyz (default: a free one)"
    )
    parser.add_argument("--metrics-host", default="127.0.0.1", metavar="HOST", help="default: %(default)s")


def address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    host = host.strip("[]")
    with suppress(ValueError):
        if host.encode("idna") and 0 < int(port) < 65_536:
            return host, int(port)
    raise argparse.ArgumentTypeError(f"must be a host and a port, such as monitor-3:4601, not {text}")


def positive_number(text: str) -> float:
    if not (number := float(text)) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
    return number


def count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**9:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to a billion, not {text}")
    return int(text)


def connect(args: argparse.Namespace, role: str, create: bool = True) -> "tuple[Settings, Clients, Topics]":
    """`role` names the ACLs that the command needs."""
    from posl_agents.kafka.clients import Clients
    from posl_agents.kafka.topics import ensure_topics

    settings, _ = settings_and_model(args)
    clients = Clients(args.brokers, settings=settings.kafka)
    return settings, clients, ensure_topics(clients, settings.kafka, [role], create, _say)


def connect_or_set_up(args: argparse.Namespace, role: str) -> "tuple[Settings, Clients, Topics]":
    """It creates the topics only where the prefix cannot be a slip for another."""
    from posl_agents.kafka.topics import MissingTopics

    try:
        settings, clients, topics = connect(args, role, create=False)
    except MissingTopics as missing:
        if missing.may_be_mistyped:
            raise PoslError(f"{missing} To set up a new prefix, run `posl models create-topics`") from None
        return connect(args, role)
    return (settings, clients, topics) if topics.warnings else connect(args, role)


def choice_of(args: argparse.Namespace) -> "Choice":
    """It is kept in `args`, so that the model and the settings file are read once."""
    from posl.engine.choosing import Choice, as_model
    from posl.engine.task import Task

    if "choice" not in args:
        model, task = as_model(getattr(args, "model", None)), Task(args.target, args.step, args.horizon, args.quantiles)
        args.choice = Choice(model, args.config, args.preset, task, getattr(args, "timezone", None))
    return cast(Choice, args.choice)


def settings_and_model(
    args: argparse.Namespace, note: Callable[[str], object] = _say
) -> "tuple[Settings, PooledModel | None]":
    from posl_models.pooled.gaps import model_gaps

    choice = choice_of(args)
    settings = choice.settings()
    for gap in model_gaps(choice.model, settings) if choice.model else ():
        note(f"Note: {gap}.")
    return settings, choice.model


def check_out(args: argparse.Namespace) -> None:
    """Refuse an output that would take the place of an input, or of the other output."""
    outputs = {flag: path for flag in ("out", "warnings") if (path := getattr(args, flag, None))}
    inputs = [*filter(None, [*args.files, args.subjects, args.future, getattr(args, "model", None), args.config])]
    for flag, out in outputs.items():
        if str(out) == "-":
            raise PoslError(f"--{flag} takes the name of a file, and - is none")
        if out.is_file() and any(path.exists() and path.samefile(out) for path in inputs):
            raise PoslError(f"{out} is one of the inputs: name another file to write")
    if len({out.resolve() for out in outputs.values()}) < len(outputs):
        raise PoslError("--out and --warnings name the same file")


def progress_bar() -> "Progress":
    """On a terminal's standard error, and gone once the work is done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def read_options(args: argparse.Namespace, settings: "Settings", may_be_numbered: bool = False) -> "ReadOptions":
    from posl.readers.keywords import Keywords, read_options_of

    keywords = {name: value for name, value in vars(args).items() if name in Keywords.__annotations__}
    keywords |= {"columns": dict(args.column), "units": dict(args.unit)}
    return read_options_of(keywords, settings, may_be_numbered)


def take_in(args: argparse.Namespace, is_whole: bool = True) -> "tuple[Intake, PooledModel | None]":
    """The recordings, read under their final settings. The caller closes the intake."""
    from posl.readers.intake import Intake

    choice = choice_of(args)
    if choice.model:
        settings_and_model(args)  # For its notes.
    with ExitStack() as unless_read:
        reading = read_options(args, choice.for_reading(), choice.may_be_numbered)
        intake = unless_read.enter_context(Intake(reading, choice, is_whole))
        intake.add_files(args.files, args.subjects)
        if args.future:
            intake.add_future(args.future)
        intake.settle()
        args.choice = intake.choice
        unless_read.pop_all()
    return intake, choice.model


def open_recordings(
    args: argparse.Namespace, is_whole: bool = True
) -> "tuple[Settings, PooledModel | None, Iterator[Observation]]":
    """The observations come in time order. What was left out is said on standard error."""
    intake, model = take_in(args, is_whole)

    def observations() -> "Iterator[Observation]":
        with intake:
            for line in intake.report(model):
                _say(line)
            intake.require_target()
            with progress_bar() as bar:
                yield from bar.track(intake.observations(), total=intake.ordering.rows, description="Observations")

    return intake.options.settings, model, observations()
