"""Publishing, following, pinning and training, on the broker."""

import time
from contextlib import ExitStack, closing

import msgspec
import pytest

from agents.kafka_tools import read, wait_for, write
from posl.cli import main
from posl_agents.kafka import model_topic
from posl_agents.kafka.erasures import erasure_of
from posl_agents.kafka.model_topic import ModelTopic
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import send_observations
from posl_agents.roles import trainer
from posl_agents.roles.current_model import CurrentModel
from posl_agents.roles.trainer_process import DriftReport, Job
from posl_models.pooled.model import PooledModel
from posl_models.training.fitting import fit_stays
from posl_models.training.promotion import challenge
from posl_models.training.sample import Sample
from posl_schemas.loading import load_settings
from streams import drifting, series, wandering

SMALL = 'preset = "bare"\nindividual.last.kind = "last_value"\nhistorical.net.kind = "elastic_net"\n'


class Blob(msgspec.Struct):
    id: str

    def encode(self):
        return b"not a model"


@pytest.fixture
def history():
    """Noisy enough that a pooled model clearly beats the last value."""
    return [seen for seed, name in enumerate("abcdefgh") for seen in series(wandering(300, seed), name)]


@pytest.fixture
def config(topics, tmp_path):
    (tmp_path / "posl.toml").write_text(f'{SMALL}kafka.topic_prefix = "{topics.prefix}"\ntrainer.min_steps = 500\n')
    return tmp_path / "posl.toml"


@pytest.fixture
def settings(config):
    return load_settings(config)


@pytest.fixture
def models(settings, history):
    """Fitted on one stay, on two, and on all."""
    sample = Sample(settings)
    sample.add(history)
    return [fit_stays(settings, sample.stays[:count]) for count in (1, 2, None)]


@pytest.fixture
def topic(clients, topics):
    return ModelTopic(clients, topics)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def follow(topic, settings, stack):
    def start(given=None, settings=settings):
        current = CurrentModel(settings, given)
        current.follow(topic)
        return stack.enter_context(closing(current))

    return start


@pytest.fixture
def start_trainer(settings, clients, topics, history, stack):
    send_observations(clients, topics, history)
    return lambda given=None: stack.enter_context(closing(trainer.TrainerRole(Job(settings, clients, topics, given))))


def comes_to_use(current, model):
    return wait_for(lambda: current.refresh(0.05) or current.id == model.id)


def test_a_model_arrives_in_parts_and_outlasts_bad_successors(clients, topics, topic, models, follow, monkeypatch):
    model, given, _ = models
    monkeypatch.setattr(model_topic, "PART_BYTES", len(model.encode()) // 3)
    running = follow(given)
    assert running.model is given
    topic.publish(model)
    comes_to_use(running, model)
    topic.publish(Blob("a" * 16))
    partless = msgspec.json.encode({"version": 1, "parts": 2, "published_at": time.time(), "sequence": 9})
    bad = {b"b" * 16: partless, b"c" * 16: b"{", b"\xff": b"", b"pin": b"[]"}
    write(clients, [Outgoing(topics.models.name, key, value) for key, value in bad.items()])
    running.refresh(0.3)
    assert running.model.encode() == follow(given).model.encode() == model.encode()
    assert follow(settings=load_settings({"step_seconds": 7})).model is None


def test_old_models_and_orphans_go_but_not_one_pinned_at_the_last_moment(clients, topics, topic, monkeypatch):
    def left():
        compacted = {message.key(): message.value() for message in read(clients, topics.models)}
        return {key[15:] or key for key, value in compacted.items() if value}

    monkeypatch.setattr(model_topic, "MODELS_KEPT", 1)
    for letter in "abc":
        topic.publish(Blob(letter * 16))
    write(clients, [Outgoing(topics.models.name, b"d" * 16 + b"/0", b"its trainer was killed")])
    seen_by_the_pinner = topic.catalogue()
    topic.tidy()
    topic.pin(seen_by_the_pinner, "a" * 16)
    assert b"d/0" in left()
    monkeypatch.setattr(model_topic, "ORPHAN_SECONDS", 0)
    topic.tidy()
    assert left() == {b"pin", b"a/0", b"c", b"c/0"}
    assert topic.catalogue().preferred == ["a" * 16, "c" * 16]


def test_learners_follow_the_commands(clients, config, models, follow, capsys, tmp_path):
    def run(*words, code=0):
        assert main(["models", "--brokers", clients.brokers, *map(str, words), "--config", str(config)]) == code
        return "".join(capsys.readouterr())

    def publish(model):
        model.save(tmp_path / "model")
        return run("publish", tmp_path / "model")

    first, second, third = models
    running = follow()
    assert "not a pooled model" in run("publish", config, code=1)
    publish(first), publish(second)
    comes_to_use(running, second)
    assert first.id in run("rollback")
    comes_to_use(running, first)
    assert "the starter" in run("rollback")
    comes_to_use(running, PooledModel.load("starter"))
    assert "oldest" in run("rollback", code=1)
    run("pin", first.id)
    assert "stays in use" in publish(third)
    assert follow().id == first.id
    listed = run().splitlines()[1:]
    assert [line[:16] for line in listed] == [third.id, second.id, first.id]
    assert listed[2].endswith("in use, pinned")
    assert "no published model" in run("pin", "xyz", code=1)
    run("pin", second.id[:6])
    comes_to_use(running, second)
    run("unpin")
    comes_to_use(running, third)


def test_a_rollback_does_not_return_to_a_starter_that_does_not_fit(clients, config, history, topic, capsys):
    config.write_text(f"horizons = [2]\n{config.read_text()}")
    (sample := Sample(load_settings(config))).add(history)
    topic.publish(fit_stays(sample.settings, sample.stays[:1]))
    assert main(["models", "rollback", "--brokers", clients.brokers, "--config", str(config)]) == 1
    assert "the starter does not fit" in capsys.readouterr().err
    assert topic.catalogue().pinned is None


def test_no_model_is_published_of_a_subject_that_is_erased_during_its_fit(
    start_trainer, clients, topics, topic, monkeypatch
):
    def erase_meanwhile(*arguments):
        write(clients, erasure_of("c", topics.observations))
        return challenge(*arguments)

    running = start_trainer()
    monkeypatch.setattr(trainer, "challenge", erase_meanwhile)
    assert "has been erased" in wait_for(running.step).detail
    assert not topic.catalogue().models
    wait_for(lambda: running.step() or "c" not in {stay.subject for stay in running._sample.stays})
    restarted = start_trainer()
    wait_for(lambda: restarted.step() or not restarted._behind)
    for each in running, restarted:
        assert ("".join(stay.subject for stay in each._sample.stays), each._sample.size) == ("abdefgh", 7 * 300)


def test_one_trainer_trains_and_its_successor_goes_by_the_newest_models_age(start_trainer, topic, monkeypatch):
    first = start_trainer()
    report = wait_for(first.step)
    [pointer] = topic.catalogue().models.values()
    assert report.outcome == "published" and pointer.scores == report.scores and report.scores.subjects > 0

    second = start_trainer()
    wait_for(lambda: second.step() or not second._behind)
    assert first._lease.held and not second._lease.held
    first._lease.close()
    wait_for(lambda: second._lease.held)
    assert second.step() is None
    assert 3500 < second._due - time.monotonic() < 3600

    later = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: later)
    second._due = 0
    report = second.step()  # The first model knows all of these times.
    assert report.outcome == "unjudged" and next(reversed(topic.catalogue().models)) in report.detail


def test_a_given_model_that_has_seen_everyone_stays(start_trainer, topic, models):
    assert wait_for(start_trainer(models[2].encode()).step).outcome == "unjudged"
    assert not topic.catalogue().models


def test_a_model_published_during_a_fit_is_not_replaced_unjudged(start_trainer, topic, models, monkeypatch):
    monkeypatch.setattr(trainer, "challenge", lambda *given: topic.publish(models[0]) or challenge(*given))
    assert wait_for(start_trainer().step).outcome == "kept"
    assert list(topic.catalogue().models) == [models[0].id]


def test_drift_is_reported_and_brings_on_a_fit_that_mends_it(clients, topics, topic, settings):
    stream, sample = drifting(12, 900, changed=12), Sample(settings)
    sample.add(stream[: 12 * 600])
    topic.publish(fit_stays(settings, sample.stays), None)
    send_observations(clients, topics, stream)
    with closing(trainer.TrainerRole(Job(settings, clients, topics))) as role:
        wait_for(lambda: role.step() or (not role._behind and role._due > time.monotonic() + 60))
        assert role.watch() == DriftReport(12, 12, True)
        report = wait_for(role.step)
        assert (report.outcome, "because of drift" in report.detail) == ("published", True)
        assert role.watch() is None, "it is not time to look again"
        role._watch_due = 0
        assert not role.watch().is_real
