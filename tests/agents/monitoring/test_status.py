"""`posl status` and `posl consume --subject`, on topics whose contents are known."""

import asyncio
import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import msgspec
import pytest

import posl
from agents.kafka_tools import Counting, read, running, send_counts, until, wait_for, write
from posl.cli import main
from posl.live import status
from posl_agents.kafka.model_topic import Catalogue, ModelTopic, Pointer, _Pin
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import send_observations
from posl_agents.kafka.survey import Dated, Member, RoleState, Survey, TopicState, take_survey
from posl_agents.runtime.peers import announce
from posl_schemas.records import Reject
from streams import at, series, wandering


@pytest.fixture
def command(clients, topics, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*words, prefix=topics.prefix):
        (config := tmp_path / "posl.toml").write_text(f'[kafka]\ntopic_prefix = "{prefix}"')
        return main([*words, "--config", str(config), "--brokers", clients.brokers]), *capsys.readouterr()

    return run


def publish(clients, topics, forecasts):
    write(clients, [Outgoing(topics.forecasts.name, f.subject_id.encode(), msgspec.json.encode(f)) for f in forecasts])


def test_status_creates_no_topic(command, clients):
    code, _, err = command("status", prefix="nobodys")
    assert (code, "there is no topic nobodys.observations" in err) == (1, True)
    assert not any(name.startswith("nobodys") for name in clients.admin().list_topics(timeout=30).topics)


def test_status_shows_lag_the_model_and_rejects_with_their_text_made_harmless(command, clients, topics, model):
    send_counts(clients, topics, range(3))
    ModelTopic(clients, topics).publish(model)
    publish(clients, topics, posl.Forecaster(model).observe(at(0, "a", map=80)))
    rejects = [Reject("late", "too late", "bed\x1b[2J", "{}", 0, number) for number in range(11)]
    write(clients, [Outgoing(topics.rejects.name, None, value) for value in [b"?", *map(msgspec.json.encode, rejects)]])

    code, out, _ = command("status", "--max-wait", "0.001")
    assert code == 1
    assert re.search(rf"^{topics.observations.name} +2 +30 +30$", out, re.MULTILINE)
    assert re.search(r"^learner +0 +30 ", out, re.MULTILINE)
    assert f"Current model: {model.id}" in out
    assert f"with the model {model.id}" in out
    assert "12 (11 late)" in out
    assert (out.count(r"bed\x1b[2J"), out.count("\x1b")) == (5, 0)
    assert re.findall(r"WRONG: (.+)\.", re.sub(r"\d+ s behind", "behind", out)) == [
        "no worker plays the learner",
        "the learner is behind",
        "no worker plays the ensembler",
        "12 rejects from 30 messages in the last 10 min",
    ]


def test_a_worker_that_has_caught_up_has_no_lag_even_after_a_transaction(clients, topics, tmp_path):
    producer = clients.transactional_producer(f"{topics.prefix}-sender")
    producer.init_transactions()
    for end in producer.commit_transaction, producer.abort_transaction:
        producer.begin_transaction()
        producer.produce(topics.observations.name, b"1", b"key")
        producer.flush()
        end()
    role = Counting(topics)
    role.output = topics.rejects

    async def scenario():
        async with running(role, clients, topics, tmp_path) as agent:
            await until(lambda: any(partition.sent_offset for partition in agent._partitions.values()))
            return await asyncio.to_thread(take_survey, clients, topics)

    learner = asyncio.run(scenario()).roles["learner"]
    assert ([member.partitions for member in learner.members], learner.lag, learner.longest_wait) == ([2], 0, 0)


def test_an_open_transaction_is_named_as_the_cause_of_a_wait(command, clients, topics):
    producer = clients.transactional_producer(f"{topics.prefix}-sender")
    producer.init_transactions()
    producer.begin_transaction()
    for partition in range(2):
        producer.produce(topics.observations.name, b"1", partition=partition)
    producer.flush()
    send_counts(clients, topics, [1])
    out = command("status", "--max-wait", "0.001")[1]
    producer.abort_transaction()
    assert re.search(r"^learner +0 +12 ", out, re.MULTILINE)
    assert "behind, held by a sender's open transaction" in out


def test_a_record_that_is_no_forecast_is_named_and_passed_over(command, clients, topics, caplog):
    publish(clients, topics, posl.Forecaster().observe(at(0, "a", map=80)))
    write(clients, [Outgoing(topics.forecasts.name, b"a", b"hello")])
    assert command("consume", "--subject=a", "--until-idle=0.01")[1].count("\n") == 1
    assert "offset 1 of partition" in caplog.text
    assert "Current model" in command("status")[1]


def problems(sent=1000, rejected=0, forecast_age=1, wait=1, short=0, model_age=0, pinned=False, step_seconds=60):
    [forecast] = posl.Forecaster().observe(at(0, "a", map=80))
    catalogue = Catalogue()
    catalogue._pointers["f00d"] = pointer = Pointer(1, 1, time.time() - model_age)
    catalogue._pin = _Pin("f00d", pointer) if pinned else None
    survey = Survey(
        topics={
            "observations": TopicState("in", 2, short, sent, sent),
            "rejects": TopicState("out", 1, 0, 0, rejected),
        },
        roles={"learner": RoleState([Member("a", 2)], 5, wait)},
        trainers=[],
        catalogue=catalogue,
        newest_forecast=Dated(forecast_age, msgspec.structs.replace(forecast, model_id="f00d")),
        oldest_recent_observation=590,
        rejects=[],
    )
    return list(status.problems(survey, posl.load_settings({"step_seconds": step_seconds}), 60))


@pytest.mark.parametrize(
    ("wrong", "words", "fine"),
    [
        ({"wait": 61}, "learner is 61 s behind", {"wait": 59}),
        ({"rejected": 51}, "51 rejects from 1,000 messages", {"rejected": 50}),
        ({"sent": 11, "rejected": 11}, "11 rejects", {"sent": 10, "rejected": 10}),
        ({"forecast_age": 800}, "no forecast", {"forecast_age": 800, "sent": 0}),
        ({"forecast_age": 3000}, "no forecast", {"forecast_age": 3000, "step_seconds": 3600}),
        ({"short": 1}, "lack a replica", {}),
        ({"model_age": 8 * 86_400}, "8 days old", {"model_age": 8 * 86_400, "pinned": True}),
    ],
)
def test_each_problem_is_named_and_its_near_miss_is_not(wrong, words, fine):
    [problem] = problems(**wrong)
    assert words in problem
    assert problems(**fine) == []


def test_consume_follows_one_subject_with_its_weights_and_without_repeats(command, clients, topics, monkeypatch):
    observations = [each for name in ("bed-1", "bed-2", "bed-3", "bed-10") for each in series(wandering(40), name)]
    forecasts = posl.Forecaster().observe_many(observations)
    publish(clients, topics, forecasts * 2)
    follow = ("consume", "--until-idle", "0.01", "--subject")
    code, out, _ = command(*follow, "bed-1")
    assert (code, out.encode()) == (0, msgspec.json.Encoder().encode_lines(forecasts[:40]))
    assert "No forecast came for 'bed-4'" in command(*follow, "bed-4")[2]

    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    last = command(*follow, "bed-1")[1].rpartition(f"{forecasts[39].time:%H:%M:%S}Z")[2]
    [ahead] = forecasts[39].horizons
    assert f"{ahead.forecast:.1f} ({ahead.lower:.1f} to {ahead.upper:.1f})" in last
    shown = {name: int(percent) / 100 for percent, name in re.findall(r"^ +(\d+)% +(\w+)", last, re.MULTILINE)}
    assert {name: shown.get(name, 0) for name in ahead.candidates} == {
        name: pytest.approx(each.weight, abs=0.0051) for name, each in ahead.candidates.items()
    }


def test_the_ward_streams_from_now_under_new_ids_and_discharges_everyone(command, clients, topics):
    for _ in range(2):
        assert command("ward", "--beds=3", "--minutes=30", "--speed=1e6", "--seed=1")[0] == 0
    sent = [
        msgspec.json.decode(message.value(), type=posl.Observation) for message in read(clients, topics.observations)
    ]
    assert len({each.subject_id for each in sent}) == sum(each.exit for each in sent) == 6
    assert min(each.time for each in sent).timestamp() == pytest.approx(time.time(), abs=600)
    forecaster = posl.Forecaster()
    assert len(forecaster.observe_many(sent)) == len(sent) - 6
    assert not forecaster.rejects


def test_status_names_a_bed_that_sends_no_usable_target(command, clients, topics):
    beds = [
        at(minute, bed, **{name: 70}) for minute in range(5) for bed, name in (("well", "map"), ("bed\x1b7", "MAP"))
    ]
    send_observations(clients, topics, beds)
    code, out, _ = command("status")
    [line] = [line for line in out.splitlines() if "dark" in line]
    assert (code, "bed" in line, "\x1b" in out) == (1, True, False)
    assert "it sends 'MAP', but the target must be called 'map'" in line


def test_status_tells_a_starting_worker_and_a_model_that_is_not_published(command, clients, topics, model):
    publish(clients, topics, posl.Forecaster(model).observe(at(0, "a", map=80)))
    over = threading.Event()
    with ThreadPoolExecutor() as pool:
        pool.submit(announce, clients, topics.group("learner-starting"), topics.observations.name, over.is_set)
        try:
            wait_for(lambda: take_survey(clients, topics).roles["learner"].starting)
            _, out, _ = command("status")
        finally:
            over.set()
    assert re.findall(r"WRONG: (.+)\.", out) == [
        "no worker plays the learner yet: one is starting",
        "no worker plays the ensembler",
    ]
    assert "a worker has it from --model" in out


@pytest.mark.parametrize(
    ("nodes", "replicas", "in_sync", "said"),
    [(3, 3, 2, []), (3, 3, None, []), (3, 3, 1, ["min.insync"]), (5, 2, 2, ["fewer than 3"])],
)
def test_too_few_replicas_are_a_warning_on_a_cluster_alone(nodes, replicas, in_sync, said, clients, topics):
    alone = take_survey(clients, topics)
    assert (alone.brokers, alone.topics["models"].min_in_sync, list(status.risks(alone))) == (1, 1, [])
    states = {kind: each._replace(replicas=replicas, min_in_sync=in_sync) for kind, each in alone.topics.items()}
    risks = status.risks(replace(alone, brokers=nodes, topics=states))
    assert all(part in risk for part, risk in zip(said, risks, strict=True))
