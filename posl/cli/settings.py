"""Print every setting that is in force, as a file that --config takes back."""

import argparse
import sys

from posl.cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    from posl_schemas.loading import as_toml

    sys.stdout.buffer.write(as_toml(options.settings_and_model(args)[0]).encode())
