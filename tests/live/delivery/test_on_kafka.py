import re
import socket
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from agents.kafka_tools import wait_for, write
from hl7_messages import obx, oru
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.topics import ensure_topics
from posl_schemas.records import WarningEvent
from posl_schemas.settings import KafkaSettings
from receivers import SECRET, Deliver, Receiver


class Site(ExitStack):
    def __init__(self, brokers, folder):
        super().__init__()
        prefix, self.folder, self.clients = f"test-{uuid.uuid4().hex[:12]}", folder, Clients(brokers)
        self.topics = ensure_topics(self.clients, KafkaSettings(prefix, partitions=2))
        (config := folder / "posl.toml").write_text(f'[kafka]\ntopic_prefix = "{prefix}"\n')
        self.options = "--brokers", brokers, "--config", config

    def start(self, command, *words):
        log = self.folder / f"{command}.log"
        with log.open("w") as file:
            process = subprocess.Popen([sys.executable, "-m", "posl", command, *words, *self.options], stderr=file)
        self.enter_context(process)
        self.callback(process.kill)
        return log

    def deliver(self, receiver):
        return self.enter_context(Deliver(self.folder / "deliver.log", receiver, *self.options))

    def publish(self, subject, what, hours_ago=0):
        when = datetime.now(UTC) - timedelta(hours=hours_ago)
        event = WarningEvent(subject, when, 1, "map", what, "ongoing", None, None, 55.0, None)
        write(self.clients, [Outgoing(self.topics.warnings.name, subject.encode(), msgspec.json.encode(event))])


@pytest.fixture
def site(brokers, tmp_path):
    with Site(brokers, tmp_path) as site:
        yield site


def test_a_falling_bed_goes_from_hl7_in_to_hl7_out(site):
    receiver = site.enter_context(Receiver("hl7"))
    site.start("worker", "--roles=learner,ensembler", "--model=starter", "--data", site.folder / "data")
    log, deliver = site.start("gateway", "--port=0"), site.deliver(receiver)
    port = wait_for(lambda: re.search(r"MLLP on 127.0.0.1:(\d+)", log.read_text()))[1]
    pressures = [85, 86] * 10 + list(range(84, 54, -2)) + [54, 55] * 4 + [85, 86] * 10
    began = time.time() // 60 * 60
    with socket.create_connection(("127.0.0.1", int(port)), 60) as monitor:
        for minute, pressure in enumerate(pressures):
            when = f"{datetime.fromtimestamp(began + 60 * minute, UTC):%Y%m%d%H%M%S}+0000"
            monitor.sendall(b"\x0b" + oru(obx(value=pressure), time=when, sent=when).encode() + b"\x1c\r")
            assert b"MSA|AA" in monitor.recv(4096)
    wait_for(lambda: deliver.metric("posl_deliveries_total", outcome="delivered") == 4)
    heard = receiver.taken
    assert [(each.kind, each.event) for each in heard] == [
        (kind, event) for kind in ("imminent", "ongoing") for event in ("raised", "cleared")
    ]
    assert [each.warning_id for each in heard] == [heard[at].id for at in (0, 0, 2, 2)]
    assert {(each.subject, each.whole["place"]) for each in heard} == {("0042", "ICU^3^B")}


def test_a_restart_owes_the_receiver_what_it_was_owed_and_the_log_holds_no_secret(site):
    receiver = site.enter_context(Receiver("webhook"))
    receiver.objection = lambda heard: heard.subject == "bed-refused" and 422
    for subject in "bed-over", "bed-refused", "bed-told":
        site.publish(subject, "raised", hours_ago=9 if subject == "bed-over" else 0)
    site.publish("bed-over", "cleared", hours_ago=8)
    write(site.clients, [Outgoing(site.topics.warnings.name, b"bed-told", b"{")])
    deliver = site.deliver(receiver)
    wait_for(lambda: deliver.metric("posl_deliveries_total", outcome="refused") and receiver.taken)
    wait_for(lambda: deliver.metric("posl_undelivered_events") == 1)
    assert deliver.metric("posl_undelivered_seconds") > 0
    assert [deliver.metric("posl_deliveries_total", outcome=each) for each in ("stale", "lost")] == [2, 1]
    deliver.terminate()

    site.publish("bed-told", "cleared", hours_ago=1)
    site.publish("bed-missed", "raised", hours_ago=2)
    site.publish("bed-missed", "cleared", hours_ago=1)
    receiver.objection = lambda _: None
    deliver.start()
    wait_for(lambda: len(receiver.news()) >= 3 and deliver.metric("posl_undelivered_seconds") == 0)
    deliver.terminate()
    start, *others = receiver.taken
    assert sorted((each.subject, each.event) for each in others) == [("bed-refused", "raised"), ("bed-told", "cleared")]
    assert start.id in [each.warning_id for each in others]
    said = deliver.log.read_text()
    assert "HTTP 422" in said
    assert not any(text in said for text in (SECRET[6:], "hush", "bed-"))
