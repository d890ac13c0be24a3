"""A ward that never stops sending, with some bad and misplaced records, and a list of all that Kafka acknowledged."""

import random
import threading
from datetime import timedelta
from itertools import count
from typing import NamedTuple

import msgspec

import posl
from posl_agents.kafka.topics import partition_of
from streams import START

BEDS = 8
STAY_STEPS = 90
STEP_SECONDS = 0.15
MISHAPS = (40.0, 16.0, 0.0)  # Very low, under the range, and no signal.


class Sent(NamedTuple):
    value: bytes
    is_bad: bool
    partition: int
    offset: int


class Load:
    def __init__(self, clients, topic, seed, has_context):
        self.minute, self._has_context, self._subjects = 0, has_context, set()
        self._left, self.erased = set(), []
        self._producer, self._topic = clients.producer(), topic
        self._random = random.Random(seed)
        self._answers, self._numbers, self._probes = {}, count(), count()
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def probe(self):
        """Send a new subject to each partition. Its forecast shows that all before it has been processed."""
        subjects = {}
        while len(subjects) < self._topic.partitions:
            subject = f"probe-{next(self._probes)}"
            subjects[partition_of(subject.encode(), self._topic.partitions)] = subject
        for subject in subjects.values():
            self._send(subject, _encode(subject, 0, {"map": 80.0}))
        return list(subjects.values())

    def admit_for_erasure(self):
        """A bed under warning. To the verifier, which must find that warning ended, its erasure is an exit."""
        self.erased.append(subject := f"erased-{len(self.erased)}")
        for minute in range(12):
            self._send(subject, _encode(subject, minute, {"map": 50.0 + minute % 3}))
        assert self._producer.flush(60) == 0
        with self._lock:
            self._left.add(subject)
            self._answers[next(self._numbers)] = Sent(_encode(subject, 11, {}, exit=True), False, -1, -1)
        return subject

    def subjects(self):
        with self._lock:
            return set(self._subjects)

    def present(self):
        with self._lock:
            return self._subjects - self._left

    def stop(self):
        self._stopping.set()
        self._thread.join()

    def acknowledged(self):
        assert self._producer.flush(60) == 0
        assert None not in self._answers.values(), "Kafka refused a record"
        return [self._answers[number] for number in sorted(self._answers)]

    def _run(self):
        levels, mishaps = [80.0] * BEDS, [[] for _ in range(BEDS)]
        for minute in count():
            self.minute = minute
            for bed in range(BEDS):
                stay, step = divmod(minute + 11 * bed, STAY_STEPS)
                subject = f"bed-{bed}-{stay}"
                # Low enough for warnings to come and go.
                levels[bed] += self._random.gauss(0.05 * (70 - levels[bed]), 2)
                if not mishaps[bed] and self._random.random() < 0.02:
                    mishaps[bed] = [self._random.choice(MISHAPS)] * self._random.randint(1, 8)
                values = {"map": mishaps[bed].pop() if mishaps[bed] else round(levels[bed], 1)}
                if self._has_context:
                    values |= self._context(levels[bed])
                    if levels[bed] < 65 and self._random.random() < 0.1:
                        self._send(subject, _encode(subject, minute, {"bolus": 250.0}), is_misplaced=bed == 0)
                        levels[bed] += 5
                value = _encode(subject, minute, values, exit=step == STAY_STEPS - 1)
                self._send(subject, value, is_misplaced=bed == 0)
                if step == STAY_STEPS - 1:
                    self._left.add(subject)
                if bed and 6 < min(step, minute) < STAY_STEPS - 1 and self._random.random() < 0.03:
                    late = _encode(subject, minute - 5, {"map": 155.5})
                    self._send(subject, self._random.choice([b"{", late]), is_bad=True)
            self._producer.poll(0)
            if self._stopping.wait(STEP_SECONDS):
                return

    def _context(self, level):
        """An outside forecast, which is sometimes missing, and now and then a new rate of infusion."""
        values = {}
        if self._random.random() < 0.9:
            values |= {f"vendor+{k}": round(70 + 0.95**k * (level - 70), 1) for k in (1, 5)}
        if self._random.random() < 0.05:
            values["norepinephrine"] = round(self._random.uniform(0, 0.5), 2)
        return values

    def _send(self, subject, value, is_bad=False, is_misplaced=False):
        key, partitions = subject.encode(), self._topic.partitions
        partition = (partition_of(key, partitions) + is_misplaced) % partitions

        def note(error, message):
            self._answers[number] = None if error else Sent(value, is_bad, partition, message.offset())

        with self._lock:
            self._subjects.add(subject)
            number = next(self._numbers)
            self._producer.produce(self._topic.name, value, None if is_misplaced else key, partition, on_delivery=note)


def _encode(subject, minute, values, exit=False):
    return msgspec.json.encode(posl.Observation(subject, START + timedelta(minutes=minute), values, {}, exit))
