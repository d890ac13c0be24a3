"""Backtest on recordings, with no broker.

Writes the forecasts that the pipeline would have published.
"""

import argparse
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FORECASTS", help="a .csv, .parquet or .jsonl file")
    parser.add_argument("--warnings", type=Path, metavar="FILE", help="write the events of warnings too, as JSON lines")
    options.add_model(parser)
    parser.add_argument(
        "--refit-at",
        type=datetime.fromisoformat,
        action="append",
        default=[],
        metavar="TIME",
        help="at this ISO time, in --timezone, refit the pooled model on all that came before; may be repeated",
    )
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl.engine.backtest import backtest
    from posl.engine.caveats import REJECT_CAUSES
    from posl.engine.driver import Driver
    from posl.output.tables import as_shown, to_frame
    from posl.output.writers import write_events, write_forecasts
    from posl.scoring.running import RunningScore

    options.check_out(args)
    settings, model, observations = options.open_recordings(args)
    driver, score = Driver(model, settings), RunningScore(settings)
    raised: Counter[str] = Counter()
    refit_at = [time.replace(tzinfo=time.tzinfo or args.timezone) for time in args.refit_at]
    with write_forecasts(args.out, settings) as out, write_events(args.warnings) as write_warnings:
        for batch in backtest(driver, observations, refit_at):
            out.write(as_shown(to_frame([batch.columns()]), settings))
            write_warnings(events := batch.events())
            raised.update(each.cause or each.kind for each in events if each.event == "raised")
            score.add(batch)
    print(f"Wrote {out.rows:,} forecasts to {args.out}.", file=sys.stderr)
    if not out.rows:
        print(f"No step closed with a plausible {settings.target!r}.", file=sys.stderr)
    if raised:
        counts = ", ".join(f"{count:,} {kind}" for kind, count in sorted(raised.items()))
        print(f"Warnings raised: {counts}. The column `warning` says when.", file=sys.stderr)
    if resent := driver.learner.counts["resent"]:
        print(f"Used once: {resent:,} observation(s) that came again.", file=sys.stderr)
    for reason, count in driver.rejects.items():
        cause = REJECT_CAUSES.get(reason, "see docs/records.md")
        print(f"Not used: {count:,} observation(s), as {reason}: {cause}.", file=sys.stderr)
    for horizon, figures in score.figures():
        print(f"Score {settings.step.times(horizon)} ahead, {_score_in_words(figures)}", file=sys.stderr)


def _score_in_words(figures: dict[str, float]) -> str:
    ratio = f", squared error {figures['mse_ratio']:.3f} of the last value's" * (figures["mse_ratio"] >= 0)
    return (
        f"over all {figures['steps']:,} outcomes of {figures['subjects']:,} subject(s): "
        f"mean error {figures['mae']:.4g}{ratio}, {figures['coverage']:.1%} within the interval."
    )
