"""The first release, measured by its own benchmark between today's parts, since the machine's speed drifts."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

from common import Row, data_folder, figure

COMMIT, ROOT = "e8deb0a", Path(__file__).parents[2]
# By today's part: its own arguments, and how each row that today's table also has begins.
PARTS = {
    "peers": (["--rounds", "1"], ["Our speed over that of Quix"]),
    "many": (["--minutes", "12"], ["100,000 subjects: observation to forecast", "The changelogs' bytes"]),
    "recovery": ([], ["100,000 subjects: from a start to caught up"]),
    "few": ([], ["500 subjects at 1 Hz"]),
}


def rows_for(part: str) -> Iterator[Row]:
    if part not in PARTS:
        return
    tree, (arguments, wanted) = _unpacked(), PARTS[part]
    path = os.pathsep.join(str(tree / package) for package in ("", "agents", "models", "schemas"))
    command = [sys.executable, tree / "benchmarks" / "pipeline" / "run.py", "--only", part, *arguments]
    environment = os.environ | {"PYTHONPATH": path, "POSL_TEST_DATA": str(data_folder())}
    for line in subprocess.check_output(command, env=environment, cwd=tree, text=True).splitlines():
        if line.startswith(tuple(f"| {start}" for start in wanted)):
            what, _, measured, _ = line.removeprefix("| ").split(" | ")
            yield figure(f"The first release. {what}", measured)


def _unpacked() -> Path:
    if not (tree := ROOT / "build" / "bench" / COMMIT).exists():
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT))) as files:
            files.extractall(tree, filter="data")
    return tree
