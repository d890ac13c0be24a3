"""A broker, a worker, `posl watch` and Chromium, each a process of its own."""

import sys
from contextlib import ExitStack

import pytest

from agents.kafka_tools import wait_for
from deploy.stack import get
from posl.broker import LocalBroker
from posl.broker.local import free_port
from posl.broker.tether import TetheredProcess
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outbox, Outgoing
from posl_agents.kafka.streams import send_observations
from posl_agents.kafka.topics import ensure_topics
from posl_schemas.loading import load_settings
from watch.records import leaving, reading

BEDS = {"steady": "ICU/1", "falling": "ICU/2", "unplugged": "ICU/3"}


class Rig(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.port, self.config = folder, free_port(), folder / "settings.toml"
        # With no pooled model and so short a past, the risk stays low until late.
        self.config.write_text("[kafka]\npartitions = 2\n[episodes]\nraise_at = 0.03\n")
        self.broker = LocalBroker(folder / "broker")
        self.clients = Clients(self.broker.address)

    def start(self, command, *flags):
        words = [command, f"--brokers={self.broker.address}", f"--config={self.config}", *flags]
        process = TetheredProcess([sys.executable, "-m", "posl", *words], self.folder / f"{command}.log", grace=10)
        self.callback(process.stop)
        return process

    def start_watch(self):
        self.watch = self.start("watch", f"--port={self.port}")
        wait_for(lambda: self.watch.exit_code is not None or get(self.port, "/healthz"))
        assert self.watch.exit_code is None, (self.folder / "watch.log").read_text()

    def send(self, minutes, **pressures):
        """Each bed's pressure is a function of the minute."""
        observations = [
            reading(bed, minute, BEDS[bed], map=pressure(minute), hr=80)
            for minute in minutes
            for bed, pressure in pressures.items()
        ]
        send_observations(self.clients, self.topics, observations)


@pytest.fixture
def rig(local_kafka, tmp_path):
    with Rig(tmp_path) as rig:
        rig.callback(rig.broker.stop)
        yield rig


def well(minute):
    return 88 + minute * 7 % 5 - 2


def sliding(minute):
    return max(55, 86 - 1.5 * (minute - 40)) + minute % 2 / 2


def test_an_early_start_a_falling_bed_a_dark_bed_an_outage_and_a_restart(rig, page):
    def states():
        return [text.lstrip("▼▽✕ ") for text in page.texts("#beds .badge")]

    def log():
        return (rig.folder / "watch.log").read_text()

    rig.start_watch()
    page.open(f"http://127.0.0.1:{rig.port}/")
    wait_for(lambda: "Waiting, because no Kafka broker answers" in log())
    rig.broker.start()
    wait_for(lambda: "Waiting, because there is no topic" in log())
    wait_for(lambda: "Waiting for Kafka and the pipeline's topics" in page.text("#alarm"))
    assert page.text("#empty") == ""
    rig.topics = ensure_topics(rig.clients, load_settings(rig.config).kafka)
    rig.worker = rig.start("worker", "--roles=learner,ensembler", f"--data={rig.folder / 'worker'}")
    wait_for(lambda: page.text("#empty") == "No patient is on the ward yet.")
    outbox = Outbox(rig.clients.producer())
    for topic in rig.topics.observations, rig.topics.forecasts:
        outbox.send(Outgoing(topic.name, b"stranger", b"not a record"))
    outbox.cut().check()
    del outbox
    rig.send(range(40), steady=well, falling=well, unplugged=well)
    wait_for(lambda: states() == ["No warning"] * 3)

    rig.send(range(40, 54), steady=well, falling=sliding, unplugged=lambda _: 0)
    wait_for(lambda: states() == ["About to fall", "No signal", "No warning"])
    assert page.texts("#beds h2") == ["ICU · 2", "ICU · 3", "ICU · 1"]
    assert "MAP 67 mmHg" in page.text("#beds .imminent")
    assert "MAP is empty or implausible" in page.text("#beds .dark")
    rig.send(range(54, 65), steady=well, falling=sliding)
    wait_for(lambda: states()[0] == "Low" and "MAP 55 mmHg" in page.text("#beds .ongoing"))
    wait_for(lambda: page.text("#alarm") == "")

    rig.worker.stop()
    rig.broker.stop()
    wait_for(lambda: "Kafka does not answer" in page.text("#alarm"))
    assert len(states()) == 3
    rig.broker.start()
    wait_for(lambda: page.text("#link") == "● Live")
    send_observations(rig.clients, rig.topics, [leaving("steady", 65)])
    wait_for(lambda: states() == ["Low", "No signal"])

    rig.watch.stop()
    assert rig.watch.exit_code == 0
    wait_for(lambda: "The connection to posl is lost" in page.text("#alarm"))
    rig.start_watch()
    wait_for(lambda: page.text("#link") == "● Live")
    assert states() == ["Low", "No signal"]
    page.find("#beds .ongoing").click()
    assert "The last 60 forecasts missed by" in wait_for(lambda: page.text("#charts"))
    assert page.errors() == []
    assert "falling" not in log() and "restored" not in log()
