"""Run the paper's simulations, and write their tables and figures."""

import argparse
import sys
from pathlib import Path

from posl.cli import options
from posl_schemas.errors import PoslError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument(
        "--scenario", type=int, choices=range(1, 5), metavar="N", help="one of 1 to 4 (default: all, and Theorem 1)"
    )
    parser.add_argument("--repeats", type=int, default=50, metavar="N", help="how many times (default: 50)")


def run(args: argparse.Namespace) -> None:
    if args.repeats < 1:
        raise PoslError(f"--repeats must be at least 1, not {args.repeats}")

    from posl.simulations.study import run_study

    with options.progress_bar() as bar:
        task = bar.add_task("Simulating", total=args.repeats)
        summary = run_study(args.out, args.scenario, args.repeats, lambda: bar.advance(task))
    print(summary, end="")
    print(f"Wrote the tables and figures to {args.out}.", file=sys.stderr)
