"""The trainer role: samples the observations, and on a schedule fits a pooled model and publishes it if it is better.

Between fits it watches for drift, and then fits early, on recent data.
It runs as a process of its own. `trainer_process` starts it, sends it a job, and reads its reports.
"""

import math
import os
import signal
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import closing, suppress

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, Message, TopicPartition

from posl_agents.kafka.clients import Clients, is_end
from posl_agents.kafka.erasures import erased_by, erasures_ahead
from posl_agents.kafka.model_topic import ModelTopic
from posl_agents.kafka.topics import Topics, partition_of
from posl_agents.monitoring.logs import describe, start_logging
from posl_agents.roles.current_model import CurrentModel
from posl_agents.roles.learner import decode_keyed
from posl_agents.roles.trainer_process import DriftReport, Job, Pulse, Report
from posl_models.pooled.model import PooledModel
from posl_models.training.drift import measure_drift
from posl_models.training.promotion import challenge
from posl_models.training.sample import Sample
from posl_schemas.decoding import BadRecord
from posl_schemas.errors import PoslError

_LEASE_CONFIG = {
    "enable.auto.commit": False,
    "auto.offset.reset": "latest",
    "partition.assignment.strategy": "cooperative-sticky",  # A newcomer does not unseat the holder.
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
}
# In each `trainer.every_seconds`: how often drift is looked for, and at most how often it brings on a fit.
WATCHES, EARLY_FITS = 12, 4
_PULSE_SECONDS, _BUSY_SHARE, _LONGEST_FIT_SECONDS = 2.0, 0.04, 4 * 3600


class Lease:
    """Lets one trainer train at a time: the one to which their group gives the models topic's only partition."""

    def __init__(self, clients: Clients, topics: Topics) -> None:
        self.held = False
        self._member = clients.member(topics.group("trainer-lease"), _LEASE_CONFIG)
        self._member.subscribe([topics.models.name], on_assign=self._gain, on_revoke=self._lose, on_lost=self._lose)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._stay_in_group, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _gain(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        if partitions:
            self.held = True

    def _lose(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        if partitions:
            self.held = False

    def _stay_in_group(self) -> None:
        """A member that does not poll is expelled, and a fit may take any time."""
        while not self._closing.is_set():
            self._member.poll(0.2)
        self._member.close()


def train_forever(job: Job, went_round: threading.Event) -> Iterator[Report | DriftReport]:
    with closing(TrainerRole(job)) as trainer:
        while True:
            went_round.set()
            if report := trainer.step():
                yield report
            if drift := trainer.watch():
                yield drift


class TrainerRole:
    def __init__(self, job: Job) -> None:
        self._settings, self._source = job.settings, job.topics.observations
        self._topic = ModelTopic(job.clients, job.topics)
        self._current = CurrentModel(job.settings, PooledModel.decode(job.given_model) if job.given_model else None)
        self._sample = Sample(job.settings)
        self._behind = set(range(self._source.partitions))
        self._has_news, self._categories = False, job.settings.categories
        self._started = self._due = self._watch_due = self._early_due = time.monotonic()
        self._drift_since: float | None = None
        self._lease = Lease(job.clients, job.topics)
        self._clients, self._group = job.clients, job.topics.group("trainer")
        self._reader = job.clients.reader(self._group)
        self._reader.assign([TopicPartition(self._source.name, number, OFFSET_BEGINNING) for number in self._behind])

    def step(self) -> Report | None:
        """Read some observations, and try for a new model if it is time."""
        for message in self._reader.consume(2000, timeout=0.2):
            if is_end(message):
                self._behind.discard(message.partition() or 0)
            elif subject := erased_by(message.headers()):
                self._sample.erase(subject)
            else:
                self._has_news |= _feed(self._sample, message, self._source.partitions, self._categories)
        if not self._is_ready():
            return None
        period = self._settings.trainer.every_seconds
        if 0 <= (age := self._look_at_models()) < period and self._drift_since is None:
            self._due = time.monotonic() + period - age
            return None
        try:
            self._topic.tidy(self._current.id)
            report = self._try_new_model()
        except PoslError as error:
            report = Report("failed", describe(error))
        self._has_news, self._due, self._drift_since = False, time.monotonic() + period, None
        self._early_due = time.monotonic() + period / EARLY_FITS
        return report

    def watch(self) -> DriftReport | None:
        """If it is time, see whether the current model has stopped suiting many subjects, and bring the fit forward."""
        now = time.monotonic()
        if now < self._watch_due or self._behind:
            return None
        self._watch_due = now + max(self._settings.trainer.every_seconds / WATCHES, 1.0)
        try:
            self._look_at_models()
        except PoslError:  # The next fit will meet it too, and say so.
            return None
        model = self._current.model
        drift = measure_drift(self._settings, self._sample.stays, self._sample.now, model) if model else None
        self._drift_since = drift.since if drift and drift.is_real and now >= self._early_due else None
        if self._drift_since is not None:
            self._due = now
        return DriftReport(drift.worse, drift.subjects, drift.is_real) if drift else DriftReport(0, 0, False)

    def close(self) -> None:
        self._reader.close()
        self._lease.close()

    def _is_ready(self) -> bool:
        schedule, now = self._settings.trainer, time.monotonic()
        # The oldest records alone make a poor model: allow a period to catch up.
        caught_up = not self._behind or now >= self._started + schedule.every_seconds
        has_enough = self._has_news and self._sample.size >= schedule.min_steps
        return caught_up and has_enough and now >= self._due and self._lease.held

    def _look_at_models(self) -> float:
        """Bring the current model up to date. Returns the newest model's age, which is infinite if none is of use."""
        catalogue = self._topic.catalogue()
        self._current.choose(self._topic, catalogue)
        if self._current.pointer is None:
            return math.inf
        return time.time() - next(iter(catalogue.models.values())).published_at

    def _try_new_model(self) -> Report:
        started, rival = time.monotonic(), self._current.id
        since = -math.inf if self._drift_since is None else self._drift_since
        model, scores = challenge(self._settings, self._sample.stays, self._current.model, since)
        source = "a sample" if self._drift_since is None else "the recent part, because of drift, of a sample"
        effort = f"from {source} of {self._sample.size:,} steps, in {time.monotonic() - started:.1f} s"
        if model is None and scores is None:
            return Report("unjudged", f"{rival} stays, as there are no steps to judge on that it was not fitted on")
        if model is None:
            return Report("kept", f"the new model, {effort}, is not clearly better", scores)
        if self._has_erased_subject():
            return Report("kept", f"{model.id} was fitted on a subject that has been erased", scores)
        self._look_at_models()
        if self._current.id != rival:
            return Report("kept", f"the current model changed while {model.id} was fitted", scores)
        if not self._lease.held:
            return Report("kept", f"another trainer took over while {model.id} was fitted", scores)
        self._topic.publish(model, scores)
        return Report("published", f"{model.id}, {effort}{'' if scores else ', with nobody to judge on'}", scores)

    def _has_erased_subject(self) -> bool:
        """By the part of the topic that has not been read, as it came during the fit or the trainer is behind."""
        positions = {each.partition: each.offset for each in self._reader.position(self._reader.assignment())}
        erasures = erasures_ahead(self._clients, self._group, self._source, positions)
        return any(stay.subject in erased for stay in self._sample.stays for erased in erasures.values())


def _feed(sample: Sample, message: Message, partitions: int, categories: Collection[str]) -> bool:
    """Add a message to the sample, if wanted. The learner rejects the bad ones, and sends misplaced ones again."""
    key = message.key()
    if key and not sample.wants(key.decode(errors="replace")):
        return False
    with suppress(BadRecord):
        key, observations = decode_keyed(sample.settings, key, message.value(), categories)
        if partition_of(key, partitions) == message.partition():
            sample.add(observations)
            return True
    return False


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # The pipe closes however the parent ends.
    os._exit(0)


def _pulse(reports: int, went_round: threading.Event) -> None:
    """Progress is a round of the main loop, or during a fit the use of the processor, for up to hours."""
    round_began = before = time.process_time()
    while True:
        time.sleep(_PULSE_SECONDS)
        now = time.process_time()
        round_began = now if went_round.is_set() else round_began
        if went_round.is_set() or (
            now - before > _BUSY_SHARE * _PULSE_SECONDS and now - round_began < _LONGEST_FIT_SECONDS
        ):
            went_round.clear()
            os.write(reports, msgspec.json.encode(Pulse()) + b"\n")
        before = now


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends us.
    start_logging()
    job = msgspec.json.decode(sys.stdin.buffer.readline(), type=Job)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    reports = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a library prints must not pass for a report.
    threading.Thread(target=_pulse, args=(reports, went_round := threading.Event()), daemon=True).start()
    for report in train_forever(job, went_round):
        os.write(reports, msgspec.json.encode(report) + b"\n")


if __name__ == "__main__":
    main()
