"""The pipeline on a secured broker, each role with its own login and the manual's ACLs."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import UTC, datetime

import msgspec
import psutil
import pytest
from confluent_kafka import OFFSET_END, TopicPartition
from confluent_kafka.admin import AclPermissionType, AlterConfigOpType, ConfigEntry, ConfigResource, ResourceType
from rocksdict import AccessType, Options, Rdict

import posl
from agents.kafka_tools import read, wait_for, write
from agents.secured_kafka import PASSWORD, SecuredKafka, acl, results
from loopback import open_url
from posl.cli import main
from posl_agents.kafka.access import Denied
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import read_forecasts, send_observations
from posl_agents.kafka.survey import take_survey
from posl_agents.kafka.topics import ensure_topics
from posl_schemas.records import WarningEvent
from posl_schemas.settings import KafkaSettings
from receivers import Deliver, Receiver
from streams import at, series, wandering

KAFKA = KafkaSettings(partitions=1)
SUBJECT, READING = "marker-subject", 87.654321
CONFIG = """preset = "bare"
[kafka]
partitions = 1
[trainer]
every_seconds = 3600
min_steps = 500
"""
CRASHING = """import sys, posl.cli, posl_models.learner_stage as module
def process(self, states, inputs, model):
    raise ValueError(inputs)
module.LearnerStage.process = process
sys.exit(posl.cli.main())
"""


@pytest.fixture(scope="module")
def kafka(local_kafka, tmp_path_factory):
    kafka = SecuredKafka(tmp_path_factory.mktemp("secured"))
    with kafka.broker:
        kafka.admit_users()
        wait_for(lambda: not refusal(kafka.clients("operator"), "operator"))
        yield kafka


def refusal(clients, role):
    try:
        ensure_topics(clients, KAFKA, [role])
    except Denied as error:
        return str(error)
    return None


class Worker:
    def __init__(self, kafka, folder, role, *words, launch=("-m", "posl"), **changes):
        self.data, self._log = folder / role, folder / f"{role}.log"
        (config := folder / f"{role}.toml").write_text(CONFIG)
        command = [sys.executable, *launch, "worker", "--roles", role, "--data", self.data, "--config", config, *words]
        with self._log.open("w") as log:
            environment = os.environ | kafka.environment(role) | changes
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)

    @property
    def log(self):
        return self._log.read_text()

    def metrics(self):
        address = re.search(r"http://\S+/metrics", self.log)[0]
        with open_url(address) as answer:
            return answer.read().decode()

    def command_lines(self):
        parent = psutil.Process(self.process.pid)
        return str([process.cmdline() for process in (parent, *parent.children())])

    def stored(self):
        [current] = self.data.rglob("CURRENT")
        database = Rdict(str(current.parent), Options(raw_mode=True), access_type=AccessType.read_only())
        return b"".join(key + value for key, value in database.items())


@pytest.fixture
def start(kafka, tmp_path):
    with ExitStack() as stack:

        def start(role, *words, **options):
            worker = Worker(kafka, tmp_path, role, *words, **options)
            stack.enter_context(worker.process)
            stack.callback(worker.process.kill)
            return worker

        yield start


def while_running(workers, condition):
    def check():
        for worker in workers:
            assert worker.process.poll() is None, worker.log
        return condition()

    wait_for(check)


def stop(workers):
    for worker in workers:
        worker.process.terminate()
    for worker in workers:
        assert worker.process.wait() == 0, worker.log


def contents(clients, topic):
    return b"".join((message.key() or b"") + (message.value() or b"") for message in read(clients, topic))


def hold_subject(clients, *topics):
    with ThreadPoolExecutor(len(topics)) as pool:
        return list(pool.map(lambda topic: SUBJECT.encode() in contents(clients, topic), topics))


def test_each_way_of_being_refused_names_its_cause(kafka):
    at_plain, at_tls = kafka.addresses["PLAINTEXT"], kafka.addresses["SASL_SSL"]
    wrong = {"POSL_SASL_PASSWORD_FILE": "", "POSL_SASL_PASSWORD": f"not-{PASSWORD}"}
    anonymous = {name: "" for name in kafka.environment("producer") if "SASL" in name} | {"POSL_SECURITY_PROTOCOL": ""}
    cases = [
        ("learner", wrong, "refused the login"),
        ("consumer", wrong, "refused the login"),
        ("learner", {"POSL_TLS_CA_FILE": str(kafka.folder / "other-ca.pem")}, "is not trusted"),
        ("learner", {"POSL_BROKERS": at_tls.replace("127.0.0.1", "localhost")}, "is not trusted"),
        ("ensembler", {"POSL_TLS_CERT_FILE": "", "POSL_TLS_KEY_FILE": ""}, "client certificate"),
        ("learner", {"POSL_BROKERS": at_plain}, "POSL_SECURITY_PROTOCOL"),
        ("producer", {"POSL_BROKERS": at_plain}, "POSL_SECURITY_PROTOCOL"),
        ("producer", {"POSL_BROKERS": at_tls}, "POSL_SECURITY_PROTOCOL"),
        ("learner", dict.fromkeys(anonymous, "") | {"POSL_SECURITY_PROTOCOL": "SSL"}, "POSL_SECURITY_PROTOCOL"),
        ("producer", anonymous, "POSL_SECURITY_PROTOCOL"),
    ]
    with ThreadPoolExecutor(len(cases)) as pool:
        errors = list(pool.map(lambda case: refusal(kafka.clients(case[0], **case[1]), case[0]), cases))
    for (*_, cause), error in zip(cases, errors, strict=True):
        assert cause in error
        assert PASSWORD not in error


def test_missing_acls_are_named(kafka, monkeypatch, capsys):
    error = refusal(kafka.clients("consumer"), "ensembler")
    assert "Read on the group posl.ensembler; Read on the topic posl.candidates" in error
    assert "Write on the topic posl.forecasts" in error
    with pytest.raises(Denied, match=r"neither see nor create the topic other\.observations"):
        ensure_topics(kafka.clients("consumer"), KafkaSettings("other"))
    for name, value in kafka.environment("producer").items():
        monkeypatch.setenv(name, value)
    assert main(["consume"]) == 1
    assert "Read on the topic posl.forecasts" in capsys.readouterr().err


def test_warnings_are_delivered_on_the_manuals_acls(kafka, tmp_path):
    event = WarningEvent("bed", datetime.now(UTC), 1, "map", "raised", "ongoing", None, None, None, None)
    write(kafka.root, [Outgoing("posl.warnings", b"bed", msgspec.json.encode(event))])
    with Receiver("hl7") as receiver, ExitStack() as stack:
        _, other = (
            stack.enter_context(
                Deliver(tmp_path / name, receiver, "--name", name, environment=kafka.environment("deliver"))
            )
            for name in ("hl7", "other")
        )
        wait_for(receiver.news)
        assert other.process.wait() == 1
    assert "posl.deliver-other" in other.log.read_text()


def test_the_topics_forget_in_bounded_time(kafka):
    admin, day = kafka.root.admin(), 86_400_000
    names = [name for name in admin.list_topics().topics if name.startswith("posl.")]
    assert len(names) == 8
    for name in names:
        [config] = results(admin.describe_configs([ConfigResource(ResourceType.TOPIC, name)]))
        expected = {"segment.ms": day, "retention.ms": 7 * day}
        if name.endswith(("changelog", "models")):
            expected = {"segment.ms": day, "max.compaction.lag.ms": day, "delete.retention.ms": day}
        assert {key: int(config[key].value) for key in expected} == expected


def test_the_pipeline_runs_on_the_manuals_acls_tells_nothing_and_erases_a_subject(
    kafka, start, tmp_path, monkeypatch, capsys
):
    producer, consumer, operator = map(kafka.clients, ("producer", "consumer", "operator"))
    topics = ensure_topics(producer, KAFKA, ["producer"])
    changelogs = topics.learner_changelog, topics.ensembler_changelog
    streams = topics.observations, topics.candidates, topics.forecasts, topics.rejects, topics.warnings
    others = series(wandering(300), "other")
    good = [*series([*wandering(290, seed=1), *[50.0] * 9, READING], SUBJECT), *others[:290]]
    bad = [f'{{"subject_id": "{SUBJECT}", "{READING}', f'{{"{SUBJECT}": {READING}}}']
    bad += [msgspec.json.encode(at(minute, SUBJECT, map=READING)) for minute in (5, 10**7)]
    send_observations(producer, topics, good)
    write(producer, [Outgoing(topics.observations.name, SUBJECT.encode(), value) for value in bad])

    workers = [start(role) for role in ("learner", "ensembler", "trainer")]
    while_running(workers, lambda: "model" in workers[0].log and b"other" in contents(kafka.root, changelogs[1]))
    forecasts = [forecast for lot in read_forecasts(consumer, topics, 0, 0.1) for forecast in lot]
    assert len(forecasts) == len(good)
    assert len(read(operator, topics.rejects)) >= 3
    watcher = kafka.clients("status")
    survey = take_survey(watcher, ensure_topics(watcher, KAFKA, ["status"], create=False))
    assert (len(survey.roles["learner"].members), len(survey.rejects) >= 3) == (1, True)
    shown = "".join(worker.metrics() + worker.command_lines() for worker in workers)
    stop(workers)
    shown += "".join(worker.log for worker in workers)
    assert "ERROR" not in shown
    models = contents(operator, topics.models)
    for secret in (SUBJECT, str(READING), PASSWORD):
        assert secret not in shown
        assert secret.encode() not in models
    assert all(hold_subject(kafka.root, *streams, *changelogs))
    assert all(SUBJECT.encode() in worker.stored() for worker in workers[:2])

    workers = [start(role, "--log-level", "debug") for role in ("learner", "ensembler")]
    for name, value in kafka.environment("operator").items():
        monkeypatch.setenv(name, value)
    assert main(["erase", SUBJECT, "--config", str(tmp_path / "learner.toml")]) == 0
    told = capsys.readouterr().out
    assert re.search(r"posl.forecasts: its records, until \d", told) and "Note" not in told
    admin = operator.admin()  # As time would do.
    results(admin.delete_records([TopicPartition(topic.name, 0, OFFSET_END) for topic in streams]))
    send_observations(producer, topics, others[290:291])
    while_running(workers, lambda: read(consumer, topics.forecasts))
    [resumed] = [msgspec.json.decode(m.value(), type=posl.Forecast) for m in read(consumer, topics.forecasts)]
    assert resumed.step == max(forecast.step for forecast in forecasts if forecast.subject_id == "other") + 1
    hasten = [
        ConfigEntry(name, "1", incremental_operation=AlterConfigOpType.SET)
        for name in ("max.compaction.lag.ms", "delete.retention.ms")
    ]
    for topic in changelogs:
        results(admin.incremental_alter_configs([ConfigResource("topic", topic.name, incremental_configs=hasten)]))
    later = iter(series([80.0] * 2000, "other", first=291))

    def is_forgotten():
        send_observations(producer, topics, [next(later)])
        return not any(hold_subject(kafka.root, *changelogs))

    while_running(workers, is_forgotten)
    stop(workers)
    assert not any(hold_subject(kafka.root, *streams, topics.models))
    for worker in workers:
        assert b"other" in worker.stored()
        assert SUBJECT.encode() not in worker.stored()
        assert PASSWORD not in worker.log


def test_an_ensembler_that_may_not_write_warnings_carries_on_and_says_so(kafka, start):
    assert ensure_topics(kafka.clients("ensembler"), KAFKA, ["ensembler"]).warnings
    denial = acl("ensembler", ResourceType.TOPIC, "WRITE", False, "warnings", AclPermissionType.DENY)
    admin = kafka.root.admin()
    results(admin.create_acls([denial]))
    wait_for(lambda: not ensure_topics(kafka.clients("ensembler"), KAFKA, ["ensembler"]).warnings)
    producer = kafka.clients("producer")
    topics = ensure_topics(producer, KAFKA)
    send_observations(producer, topics, series([50.0] * 9, "low"))
    workers = [start(role) for role in ("learner", "ensembler")]
    while_running(workers, lambda: re.search(b'"low"[^\n]*"warning":"ongoing"', contents(kafka.root, topics.forecasts)))
    stop(workers)
    assert "Warnings are in the forecasts only" in workers[1].log


def test_a_worker_that_crashes_or_is_refused_exits_and_tells_nothing(kafka, start):
    producer, admin = kafka.clients("producer"), kafka.root.admin()
    send_observations(producer, ensure_topics(producer, KAFKA), [at(0, SUBJECT, map=READING)])
    denial = acl("ensembler", ResourceType.TRANSACTIONAL_ID, "WRITE", True, "", AclPermissionType.DENY)
    results(admin.create_acls([denial]))
    workers = {
        "ValueError: (text withheld": start("learner", launch=("-c", CRASHING)),
        "TRANSACTIONAL_ID_AUTHORIZATION_FAILED": start("ensembler"),
        "refused the login": start("trainer", POSL_SASL_USERNAME="nobody"),
    }
    for cause, worker in workers.items():
        assert worker.process.wait(60) == 1
        assert cause in worker.log
        assert not any(secret in worker.log for secret in (SUBJECT, str(READING), PASSWORD))
