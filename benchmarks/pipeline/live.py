"""Feeds that keep to the clock, and the time from each observation to its forecast."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count, takewhile
from typing import NamedTuple

import msgspec
import numpy as np
from common import note
from confluent_kafka import OFFSET_BEGINNING, TopicPartition
from rig import Program, Rig, cpu_seconds
from ward import AGE_STEPS, Ward, past_stays

from posl.broker import LocalBroker
from posl_agents.kafka.topics import Topic
from posl_agents.state.snapshots import UPDATES_PER_UPLOAD
from posl_agents.state.store import bytes_in

TRAINER_STAYS = 200
LAST_FORECAST_SECONDS = 60
# Once a minute and with 12 partitions, an upload is due every 90 s. So this holds three, which is their true share.
METERED_SECONDS = 3 * 60 * UPDATES_PER_UPLOAD / 12
# Seconds from the start of a second worker to its SIGTERM, and from then on.
LONG_VISIT, SHORT_VISIT = (150, 45), (20, 10)


class Due(NamedTuple):
    at: float
    subject: int
    message: bytes
    closes: int | None  # The step whose forecast it calls for.


class _Forecast(msgspec.Struct):
    step: int


@dataclass
class Outcome:
    seconds: float
    sent: int = 0
    due: list[float] = field(default_factory=list)
    delays: list[float] = field(default_factory=list)
    cores: dict[str, float] = field(default_factory=dict)
    topic_bytes: dict[str, float] = field(default_factory=dict)  # For each observation.
    restore_seconds: float = 0
    peak_bytes: int = 0
    local_bytes: int = 0
    joined: float = 0  # The longest delays while a second worker joined, and while it left.
    left: float = 0

    def percentile(self, percent: float) -> float:
        return float(np.percentile(self.delays, percent))

    def by_minute(self, percent: float) -> list[float]:
        minutes, delays = np.array(self.due) // 60, np.array(self.delays)
        return [float(np.percentile(delays[minutes == minute], percent)) for minute in np.unique(minutes)]

    def most_waiting_by_minute(self) -> list[int]:
        """The lag: observations that were due, less the forecasts that had been read."""
        due = np.sort(self.due)
        waiting = np.arange(1, len(due) + 1) - np.searchsorted(np.sort(np.add(self.due, self.delays)), due)
        return [int(waiting[due // 60 == minute].max()) for minute in np.unique(due // 60)]


def each_minute(ward: Ward) -> Iterator[Due]:
    """The subjects are spread evenly over the minute."""
    for step in count():
        for subject in range(len(ward.keys)):
            yield Due(60 * (step + subject / len(ward.keys)), subject, ward.message(subject, step), step)


def each_second(ward: Ward) -> Iterator[Due]:
    """All steps end within the same second, as they do by a shared clock: first after 5 s, then once a minute."""
    # Two samples in the step before make the feed a fast one.
    for at, moment in enumerate([0, 1]):
        yield from (Due(at, number, ward.message(number, 0, moment), None) for number in range(len(ward.keys)))
    for at in count(2):
        step, second = divmod(115 + at, 60)
        for subject in range(len(ward.keys)):
            message = ward.message(subject, step, second)
            yield Due(at + subject / len(ward.keys), subject, message, None if second else step - 1)


def run(
    broker: LocalBroker, subjects: int, seconds: float, fast: bool = False, trainer: bool = False, visit: bool = False
) -> Outcome:
    """With `visit`, the load goes on after the `seconds`, while a second worker joins and leaves."""
    stay, after = LONG_VISIT if subjects > 10_000 else SHORT_VISIT
    outcome = Outcome(seconds + visit * (stay + after))
    with Rig(broker, f"live{subjects}{'t' * trainer}", linger_ms=50 if subjects > 10_000 else 5) as rig:
        ward = Ward(subjects + 1, rig.topics.observations.partitions)
        if trainer:
            rig.send(past_stays(TRAINER_STAYS))
        ward.preload(rig.clients, rig.topics)
        began = time.monotonic()
        [worker] = rig.start_workers(roles="learner,ensembler" + ",trainer" * trainer)
        outcome.restore_seconds = time.monotonic() - began
        rig.send([(ward.keys[-1], ward.message(subjects, 0))])  # The first forecast loads the kernels.
        ward.keys.pop()
        rig.until(lambda: rig.forecasts() > 0)

        feed = takewhile(lambda due: due.at < outcome.seconds, (each_second if fast else each_minute)(ward))
        with ThreadPoolExecutor(1) as pool:
            jobs = [pool.submit(_meter, rig, worker, outcome, seconds)]
            jobs += [pool.submit(_visit, rig, worker, stay)] if visit else []
            _play(rig, worker, ward, feed, outcome)
            for job in jobs:
                job.result()
    due, delays = np.array(outcome.due), np.array(outcome.delays)
    phase = np.digitize(due, [seconds, seconds + stay])
    outcome.joined, outcome.left = (delays[phase == number].max(initial=0) for number in (1, 2))
    outcome.due, outcome.delays = due[phase == 0].tolist(), delays[phase == 0].tolist()
    return outcome


def _visit(rig: Rig, worker: Program, seconds: float) -> None:
    """The second worker starts with an empty data folder."""
    began, second = time.monotonic(), rig.start_worker(1)
    rig.await_shares([worker, second])
    time.sleep(max(0, began + seconds - time.monotonic()))
    second.process.terminate()
    if second.process.wait() != 0:
        raise RuntimeError(f"the second worker did not stop cleanly:\n{second.log.read_text()}")


def _meter(rig: Rig, worker: Program, outcome: Outcome, seconds: float) -> None:
    """Over the last minutes, which leaves out the first one's reading of cold states."""
    window = min(seconds, METERED_SECONDS)
    time.sleep(seconds - window)
    processes = {"worker": [worker.process], "broker": [rig.jvm], "trainer": worker.process.children()}
    topics = {name: topic for name, topic in vars(rig.topics).items() if isinstance(topic, Topic)}
    cpu = {name: cpu_seconds(*each) for name, each in processes.items()}
    stored = {name: rig.stored_bytes(topic) for name, topic in topics.items()}
    written, sent, began = dict.fromkeys(topics, 0), outcome.sent, time.monotonic()
    while (elapsed := time.monotonic() - began) < window:
        time.sleep(1)
        for name, topic in topics.items():  # Second by second, since the broker also compacts.
            before, stored[name] = stored[name], rig.stored_bytes(topic)
            written[name] += max(0, stored[name] - before)
    outcome.cores = {name: (cpu_seconds(*each) - cpu[name]) / elapsed for name, each in processes.items()}
    outcome.topic_bytes = {name: size / (outcome.sent - sent) for name, size in written.items()}
    outcome.peak_bytes, outcome.local_bytes = worker.peak_bytes(), sum(map(bytes_in, (rig.folder / "data-0").iterdir()))


def _play(rig: Rig, worker: Program, ward: Ward, feed: Iterator[Due], outcome: Outcome) -> None:
    """Delays count from when an observation was due, so a load that falls behind hides nothing."""
    source, sink, decode = rig.topics.observations.name, rig.topics.forecasts, msgspec.json.Decoder(_Forecast).decode
    rig.reader.assign([TopicPartition(sink.name, number, OFFSET_BEGINNING) for number in range(sink.partitions)])
    while rig.reader.poll(1) is None:
        worker.check()
    waiting: dict[tuple[bytes | None, int], float] = {}
    due, began, noted = next(feed, None), time.perf_counter(), 0
    while due or waiting:
        now = time.perf_counter() - began
        while due and due.at <= now:
            rig.producer.produce(source, due.message, ward.keys[due.subject])
            outcome.sent += 1
            if due.closes is not None:
                waiting[ward.keys[due.subject], AGE_STEPS + due.closes] = due.at
            due = next(feed, None)
        rig.producer.poll(0)
        messages = rig.reader.consume(5000, timeout=0.01)
        now = time.perf_counter() - began
        for message in messages:
            if not message.error() and (at := waiting.pop((message.key(), decode(message.value()).step), -1)) >= 0:
                outcome.due.append(at)
                outcome.delays.append(now - at)
        if now > noted + 30:
            noted += 30
            worker.check()
            worst = max(outcome.delays[-len(ward.keys) // 2 :], default=0)
            note(f"{rig.name}, {noted} s: {len(waiting)} wait, worst {worst:.2f} s, {worker.peak_bytes() / 1e9:.2f} GB")
        if now > outcome.seconds + LAST_FORECAST_SECONDS:
            raise TimeoutError(f"{len(waiting):,} forecasts had not come {LAST_FORECAST_SECONDS} s after the load")
