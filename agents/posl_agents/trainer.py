"""The trainer role: samples the observations, and refits and publishes the pooled model on a schedule.

It runs as a process of its own. `trainer_process` starts it, sends it a job, and reads its reports.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Message, TopicPartition

from posl_agents.clients import is_end
from posl_agents.learner import decode_keyed
from posl_agents.model_topic import publish_model
from posl_agents.topics import partition_of
from posl_agents.trainer_process import Job, Report
from posl_models.sample import Sample
from posl_models.training import fit_pooled
from posl_schemas.decoding import BadRecord
from posl_schemas.errors import PoslError


def train_forever(job: Job) -> Iterator[Report]:
    source, schedule = job.topics.observations, job.settings.trainer
    sample = Sample(job.settings)
    behind = set(range(source.partitions))
    has_news = False
    due = time.monotonic() + schedule.every_seconds
    with closing(job.clients.reader(job.topics.group("trainer"))) as reader:
        reader.assign([TopicPartition(source.name, number, OFFSET_BEGINNING) for number in behind])
        while True:
            for message in reader.consume(2000, timeout=0.2):
                if is_end(message):
                    behind.discard(message.partition() or 0)
                else:
                    has_news |= _feed(sample, message, source.partitions)
            # The oldest records alone should not replace a good model: allow one more period to catch up.
            is_due = time.monotonic() >= due + (schedule.every_seconds if behind else 0)
            if is_due and has_news and sample.size >= schedule.min_steps:
                yield _fit_and_publish(job, sample)
                has_news, due = False, time.monotonic() + schedule.every_seconds


def _feed(sample: Sample, message: Message, partitions: int) -> bool:
    """Add a message to the sample, if wanted. The learner rejects the bad ones, and sends misplaced ones again."""
    key = message.key()
    if key and not sample.wants(key.decode(errors="replace")):
        return False
    with suppress(BadRecord):
        key, observations = decode_keyed(sample.settings, key, message.value())
        if partition_of(key, partitions) == message.partition():
            sample.add(observations)
            return True
    return False


def _fit_and_publish(job: Job, sample: Sample) -> Report:
    started = time.monotonic()
    try:
        model = fit_pooled(sample)
        publish_model(job.clients, job.topics, model)
    except PoslError as error:
        return Report("failed", str(error))
    return Report("published", f"{model.id}, from {sample.size:,} steps, in {time.monotonic() - started:.1f} s")


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # The pipe closes however the parent ends.
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which ends us.
    job = msgspec.json.decode(sys.stdin.buffer.readline(), type=Job)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    reports = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a library prints must not pass for a report.
    for report in train_forever(job):
        os.write(reports, msgspec.json.encode(report) + b"\n")


if __name__ == "__main__":
    main()
