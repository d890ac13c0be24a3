"""A pipeline of an earlier release, on the topics and ACLs that its manual gives, and its rolling upgrade."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from agents.secured_kafka import documented_acls, results
from posl_agents.kafka.topics import ensure_topics
from soak.brokers import PASSWORD
from soak.load import STAY_STEPS
from soak.processes import PATIENCE_SECONDS, path_of
from soak.rig import CONFIG, Rig

RELEASES = {1: "e8deb0a", 2: "7f7b2dc"}  # By the format that they store.


class ReleasedRig(Rig):
    """The upgraded workers are asked for the intervals that the release gives, so that all numbers can be compared."""

    config, has_context = "prudent = false\n" + CONFIG, False

    def __init__(self, kafka, folder, seed, release):
        self.release, self._tree = release, _unpack(RELEASES[release], folder / "released")
        super().__init__(kafka, folder, seed)

    def create_topics(self):
        self.config_file.write_text(CONFIG)
        admin = self.clients.admin()
        results(admin.create_acls(list(documented_acls(self._tree / "docs" / "security.md"))))
        command = [sys.executable, "-P", "-m", "posl", "models", "--config", self.config_file]
        command += ["--brokers", self.kafka.login_address]
        environment = os.environ | _login("operator") | {"PYTHONPATH": path_of(self._tree)}
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL, timeout=PATIENCE_SECONDS)
        return ensure_topics(self.clients, self.settings.kafka, create=False)

    def start_workers(self):
        """In the order of their upgrade."""
        for number, role in enumerate(["ensembler", "ensembler", "learner", "learner", "trainer"]):
            self.add_worker(f"{role}-{number}", role, self.kafka.login_address, _login(role), self._tree)


def roll(rig):
    rig.await_model()
    rig.config_file.write_text(rig.config)
    for worker in rig.workers:
        assert worker.terminate() == 0, worker.said()
        worker.release = None
        worker.start()
        rig.start_clock()
        rig.recover()
    for ensembler in rig.workers[:2]:
        assert ("Warnings are in the forecasts only" in ensembler.said()) == (rig.release == 1)
    assert rig.restarts == 0, "a worker exited during the upgrade"
    rig.inexact = rig.load.subjects()
    minute = rig.load.minute
    rig.until(lambda: rig.load.minute > minute + STAY_STEPS, "stays that only the new release has seen")


def _login(user):
    login = {"MECHANISM": "PLAIN", "USERNAME": user, "PASSWORD": PASSWORD}
    return {"POSL_SECURITY_PROTOCOL": "SASL_PLAINTEXT"} | {f"POSL_SASL_{key}": value for key, value in login.items()}


def _unpack(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder
