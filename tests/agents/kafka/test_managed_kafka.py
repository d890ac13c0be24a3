"""A broker like a managed service's: tokens that expire, records of 1 MB, and a mocked policy on topic settings."""

import asyncio
import json
import os
import subprocess
import sys
import time
from concurrent.futures import Future
from dataclasses import replace

import msgspec
import pytest
from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic

from agents.kafka_tools import Counting, answers, read, running, send_counts, until, wait_for, write
from agents.secured_kafka import SecuredKafka, results
from agents.token_server import jwt, login, token_server
from posl.cli import main
from posl_agents.kafka.access import Denied
from posl_agents.kafka.model_topic import ModelTopic
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import send_observations
from posl_agents.kafka.topics import ensure_topics
from posl_agents.state.partition import fixed_settings_of
from posl_models.pooled.model import PooledModel
from posl_schemas.errors import PoslError
from posl_schemas.loading import load_settings
from posl_schemas.settings import KafkaSettings
from streams import series

LIMIT = 1_046_528
TOKEN_SECONDS = 4
REFUSED = {"segment.ms", "segment.bytes", "max.compaction.lag.ms", "delete.retention.ms", "max.message.bytes"}


@pytest.fixture(scope="module")
def kafka(local_kafka, tmp_path_factory):
    limits = {"message.max.bytes": LIMIT, "connections.max.reauth.ms": 3_600_000}
    kafka = SecuredKafka(tmp_path_factory.mktemp("managed"), limits | {"super.users": "User:ANONYMOUS;User:app"})
    with kafka.broker:
        yield kafka


@pytest.fixture
def policy(monkeypatch):
    """Refuses the topics for which the function that it is given holds."""
    create = AdminClient.create_topics

    def enforce(refuses):
        def create_topics(self, topics, **options):
            refusal = Future()
            refusal.set_exception(KafkaException(KafkaError(KafkaError.POLICY_VIOLATION, "not on this plan")))
            return {
                topic.topic: refusal if refuses(topic) else create(self, [topic], **options)[topic.topic]
                for topic in topics
            }

        monkeypatch.setattr(AdminClient, "create_topics", create_topics)

    return enforce


@pytest.fixture
def flags(kafka, tmp_path):
    def flags(prefix, more=""):
        config = tmp_path / f"{prefix}.toml"
        config.write_text(f'preset = "bare"\n[kafka]\ntopic_prefix = "{prefix}"\npartitions = 1\n{more}')
        return ["--config", str(config), "--brokers", f"PLAINTEXT://{kafka.broker.address}"]

    return flags


def names(kafka):
    return {name for name in kafka.root.admin().list_topics(timeout=30).topics if not name.startswith("__")}


def with_tokens(kafka, variables):
    address = f"SASL_SSL://{kafka.addresses['SASL_SSL']}"
    no_login = {"POSL_SASL_PASSWORD_FILE": "", "POSL_SASL_USERNAME": "", "POSL_SASL_MECHANISM": "OAUTHBEARER"}
    return kafka.clients("learner", POSL_BROKERS=address, **no_login | variables)


def test_reading_creates_no_second_set_of_topics(kafka, flags, capsys):
    if before := names(kafka):
        admin = kafka.root.admin()
        results(admin.delete_topics(list(before)))
        wait_for(lambda: not names(kafka))
    assert main(["models", *flags("icu")]) == 0
    assert "Created the topics icu.observations, icu.candidates" in capsys.readouterr().err
    before = names(kafka)
    assert len(before) == 8
    for command in ("models", "status"):
        assert main([command, *flags("icy")]) == 1
        assert "Did you mean `kafka.topic_prefix` = 'icu'?" in capsys.readouterr().err
    assert names(kafka) == before
    assert main(["models", "create-topics", *flags("icy")]) == 0
    assert len(names(kafka)) == 16


def test_a_consumer_waits_for_a_pipeline_on_small_records_and_few_settings(kafka, flags, policy, tmp_path, caplog):
    settings = KafkaSettings("small", 1, max_record_bytes=LIMIT, compression="none")
    words = flags("small", f'max_record_bytes = {LIMIT}\ncompression = "none"')
    posl, clients = [sys.executable, "-m", "posl"], replace(kafka.root, settings=settings)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*posl, "consume", "--until-idle", "280", *words], **pipes) as consumer:
        try:
            assert "Waiting, because there is no topic small.observations" in consumer.stderr.readline()
            assert "small.observations" not in names(kafka)
            policy(lambda topic: REFUSED & topic.config.keys())
            topics = ensure_topics(clients, settings)
            assert f"so its own apply: {', '.join(sorted(REFUSED))}." in caplog.text
            send_observations(clients, topics, series([80.0] * 3, "plain"))
            framed = [b"\0\0\0\0\7" + msgspec.json.encode(each) for each in series([80.0] * 3, "framed")]
            write(clients, [Outgoing(topics.observations.name, b"framed", value) for value in framed])
            roles = ["--roles", "learner,ensembler", "--data", tmp_path / "data"]
            with subprocess.Popen([*posl, "worker", *roles, *words]) as worker:
                try:
                    subjects = [json.loads(consumer.stdout.readline())["subject_id"] for _ in range(6)]
                finally:
                    worker.terminate()
        finally:
            consumer.terminate()
    assert (sorted(subjects), worker.returncode, consumer.returncode) == (["framed"] * 3 + ["plain"] * 3, 0, 0)
    assert read(clients, topics.learner_changelog)

    admin = clients.admin()
    [config] = results(admin.describe_configs([ConfigResource("topic", topics.observations.name)]))
    assert config["message.timestamp.type"].value == "LogAppendTime"
    with pytest.raises(PoslError, match="too large"):
        write(kafka.root, [Outgoing(topics.models.name, b"key", os.urandom(LIMIT), 0)])
    models, model = ModelTopic(clients, topics), PooledModel.load("starter")
    models.publish(model)
    assert models.load(models.catalogue(), model.id, model.settings).id == model.id


def test_a_state_too_large_for_a_record_is_refused_at_the_start():
    settings = load_settings()
    assert fixed_settings_of(settings, LIMIT)
    with pytest.raises(PoslError, match=r"raise `kafka\.max_record_bytes`"):
        fixed_settings_of(msgspec.structs.replace(settings, kafka=KafkaSettings(max_record_bytes=LIMIT)), LIMIT)


def test_an_administrator_s_topics_are_used_and_their_hazards_named(kafka, policy, caplog):
    admin = kafka.root.admin()
    kinds = ("observations", "candidates", "forecasts", "rejects", "models", "learner-changelog", "ensembler-changelog")
    results(admin.create_topics([NewTopic(f"given.{kind}", 2, config={"retention.ms": "900000"}) for kind in kinds]))
    wait_for(lambda: {f"given.{kind}" for kind in kinds} <= names(kafka))
    policy(lambda topic: True)
    topics = ensure_topics(kafka.root, KafkaSettings("given"), ["learner", "ensembler"])
    assert (topics.observations.partitions, topics.warnings) == (2, None)
    assert "given.learner-changelog has cleanup.policy=delete" in caplog.text
    assert "given.observations has message.timestamp.type=CreateTime" in caplog.text
    assert "given.candidates has retention.ms=900000" in caplog.text
    assert "given.forecasts" not in caplog.text
    with pytest.raises(Denied, match="even without its optional settings: not on this plan"):
        ensure_topics(kafka.root, KafkaSettings("absent"))


def test_both_libraries_work_on_past_their_first_tokens(kafka, tmp_path):
    async def count(clients, topics):
        expected, role = [], Counting(topics)
        async with running(role, clients, topics, tmp_path):
            for number in (1, 2):
                await asyncio.sleep(TOKEN_SECONDS + 0.5 if expected else 0)
                expected.extend(await asyncio.to_thread(send_counts, clients, topics, [number]))
                await until(lambda: role.seen >= len(expected))
        return sorted(expected)

    with token_server(TOKEN_SECONDS) as server:
        clients = with_tokens(kafka, login(server, "app") | {"POSL_SASL_EXTENSIONS": "cluster=one"})
        topics = ensure_topics(clients, KafkaSettings("oauth", 1), ["learner"])
        started = time.time()
        assert asyncio.run(count(clients, topics)) == sorted(set(answers(clients, topics)))
        assert 2 <= len(server.forms) <= 3 + (time.time() - started) / (TOKEN_SECONDS / 2)
    assert b"subject/key-0" in {message.key() for message in read(kafka.root, topics.learner_changelog)}


def test_a_token_from_a_file_is_taken_or_its_refusal_named(kafka, tmp_path):
    (good := tmp_path / "good").write_text(jwt("app", 600))
    assert ensure_topics(with_tokens(kafka, {"POSL_SASL_TOKEN_FILE": str(good)}), KafkaSettings("oauth", 1)).warnings
    (bad := tmp_path / "bad").write_text(token := jwt("", 600))
    with pytest.raises(Denied, match="refused the login") as caught:
        ensure_topics(with_tokens(kafka, {"POSL_SASL_TOKEN_FILE": str(bad)}), KafkaSettings("oauth", 1))
    assert token not in str(caught.value)
