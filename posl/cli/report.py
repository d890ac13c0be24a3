"""Backtest on recordings, and write the results as one HTML page.

The page holds the errors of the forecast, the last value and each candidate, how well episodes were warned of, and
subjects' forecasts and weights.
"""

import argparse
import json
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from posl.cli import options
from posl_schemas.errors import PoslError
from posl_schemas.files import atomic_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser)
    parser.add_argument("--out", type=Path, metavar="REPORT.html", help="the file to write it to")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON; --out may then be left out")
    options.add_model(parser)
    options.add_settings(parser)
    parser.add_argument(
        "--draw",
        action="append",
        default=[],
        metavar="ID",
        help="a subject to draw; repeat it for more (default: ten, from the best forecast to the worst)",
    )


def run(args: argparse.Namespace) -> None:
    from posl.engine.driver import Driver
    from posl.report.page import Report

    if not (args.out or args.json):
        raise PoslError("name the page to write with --out REPORT.html, or ask for the figures with --json")
    options.check_out(args)
    horizon = _pick_among_the_settings(args)
    (settings, model, observations), sources = options.open_recordings(args), [path.name for path in args.files]
    with atomic_path(args.out) if args.out else nullcontext() as draft:
        report = Report(Driver(model, settings), observations, horizon)
        if draft:
            draft.write_text(report.page(sources, args.draw), encoding="utf-8", errors="replace")
    if args.out:
        print(f"Wrote the report to {args.out}.", file=sys.stderr)
    if args.json:
        print(json.dumps(report.to_dict(), indent=2))


def _pick_among_the_settings(args: argparse.Namespace) -> int | None:
    """A --horizon that the settings have anyway only picks the one to draw, and the others are scored too."""
    from posl.engine.task import steps_in

    choice = options.choice_of(args)
    if args.horizon is None or "," in args.horizon or ".." in args.horizon or choice.follows_cadence:
        return None
    without = replace(choice, task=replace(choice.task, horizon=None))
    if (steps := steps_in(args.horizon, without.settings().step)) not in without.settings().horizons:
        return None
    args.choice = without
    return steps
