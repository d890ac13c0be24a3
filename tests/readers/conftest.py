import shlex
from pathlib import Path

import pytest

from posl.cli import _parser
from posl.cli.options import take_in


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Reads content, under flags as they are typed, to a list of (subject, values)."""
    monkeypatch.chdir(tmp_path)

    def load(content, flags="", name="in.csv", config=""):
        if content is not None:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        Path("settings.toml").write_text(config)
        args = _parser().parse_args(["inspect", name, "--config", "settings.toml", *shlex.split(flags)])
        with take_in(args)[0] as intake:
            intake.require_target()
            load.settings = intake.options.settings
            load.report, load.observations = "\n".join(intake.report()), list(intake.observations())
        return [(each.subject_id, each.values) for each in load.observations]

    return load
