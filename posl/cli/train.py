"""Fit a pooled model on recordings."""

import argparse
import sys
from pathlib import Path

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_recordings(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the file to write the model to")
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_models.pooled.model import with_columns
    from posl_models.training.fitting import fit_pooled
    from posl_models.training.sample import Sample
    from posl_schemas.files import atomic_path

    options.check_out(args)
    with atomic_path(args.out) as draft:  # First, so that a place that cannot be written to wastes no training.
        settings, _, observations = options.open_recordings(args)
        sample = Sample(settings)
        sample.add(observations)
        with options.progress_bar() as bar:
            task = bar.add_task("Fitting", total=None)
            model = fit_pooled(sample, lambda done, total: bar.update(task, completed=done, total=total))
        model = with_columns(model, dict(args.column))
        draft.write_bytes(model.encode())
    print(f"Wrote model {model.id} to {args.out}: {len(sample.stays):,} stays, {sample.size:,} steps.", file=sys.stderr)
