"""The learner role: observations in, the candidates' predictions out."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from weakref import WeakKeyDictionary

import msgspec
from aiokafka import ConsumerRecord

from posl_agents.kafka.erasures import ERASE_HEADER, erased_by, homes_of
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.topics import Topic, Topics, partition_of
from posl_agents.monitoring import metrics
from posl_agents.roles.manifest import INDEX_BITS, MANIFEST_HEADER, manifest_of
from posl_agents.roles.vigil import Vigil
from posl_agents.runtime.batches import MAX_BATCH_BYTES, OVERSIZED_HEADER
from posl_agents.state.partition import Partition, fixed_settings_of
from posl_models.candidates import Candidates
from posl_models.features.links import Group, group_of
from posl_models.features.subjects import GROUP_KEY, ROWS_PER_INPUT
from posl_models.features.time.timekeeper import UNCONFIRMED
from posl_models.learner_stage import LearnerStage
from posl_models.pooled.model import PooledModel
from posl_schemas.decoding import BadRecord, decode_observations
from posl_schemas.records import Observation, Reject
from posl_schemas.settings import Settings

ORIGIN_HEADER = "posl-origin"
COPY_HEADER = "posl-copy-of"
POSITION_HEADER = "posl-position"
CLOCK_HEADER = "posl-clock"
ARRIVAL_HEADER = "posl-arrival"
MAX_CANDIDATES_BYTES = 500_000
MAX_KEY_BYTES = 4096

_MAX_FEED_PARTITIONS = 100_000  # So that no header can make a checkpoint grow without bound.
_SILENCES_PER_RECORD = 80  # With the longest ids and locations, they stay under `MAX_CANDIDATES_BYTES`.
_MAX_QUOTED_BYTES = 16_384
CLOCK_TICK_SECONDS = 60

_Inputs = list[tuple[int, Observation]]


class LearnerRole:
    name = "learner"
    linger_ms = 40

    def __init__(
        self,
        settings: Settings,
        topics: Topics,
        current_model: Callable[[], PooledModel | None],
        on_model_failure: Callable[[PooledModel, Exception], None] | None = None,
    ) -> None:
        self.source = topics.observations
        self.changelog = topics.learner_changelog
        self.relay = (topics.group("relay"), topics.feed.topic.name) if topics.feed else None
        self.idle_seconds = settings.idle_seconds + CLOCK_TICK_SECONDS
        self.stage = LearnerStage(settings, on_model_failure)
        self.fixed_settings = fixed_settings_of(settings, self.stage.state_bytes)
        self._settings, self._categories = settings, settings.categories
        self._topics = topics
        self._current_model = current_model
        self._vigils: WeakKeyDictionary[Partition, Vigil] = WeakKeyDictionary()
        for learner in settings.individual:
            metrics.LEARNER_FAILURES.labels(learner)

    def process(self, partition: Partition, records: Sequence[ConsumerRecord]) -> list[Outgoing]:
        outputs: list[Outgoing | Reject] = []
        for inputs in self._admit_in_runs(partition, records, outputs):
            first = bisect_left(records, inputs[0][0] >> INDEX_BITS, key=attrgetter("offset"))
            outputs += self._learn(partition, inputs, records[first].timestamp)
        for held in partition.states.take_lapsed():
            where = (partition.number, -1)  # Any offset would depend on the batching, and so differ in a repeat.
            outputs.append(
                Reject("wild_clock", UNCONFIRMED, held.subject_id, _quote(msgspec.json.encode(held)), *where)
            )
        return list(map(self._outgoing, outputs))

    def replay(self, partition: Partition, records: Sequence[ConsumerRecord]) -> None:
        for inputs in self._admit_in_runs(partition, records, []):
            self.stage.absorb(partition.states, inputs)
        partition.states.take_lapsed()
        self.stage.counts.clear()
        self.stage.failures.clear()

    def measure(self, partitions: Collection[Partition]) -> None:
        pass

    def on_caught_up(self, partition: Partition, through: float) -> list[Outgoing]:
        """Tells the ensembler who has fallen silent, so that its events too follow from its topic alone."""
        if (vigil := self._vigils.get(partition)) is None:
            # The partition's clock ticks coarsely, so it may overstate a silence by a tick.
            quiet = {each: seconds - CLOCK_TICK_SECONDS for each, seconds in partition.states.quiet_seconds().items()}
            vigil = self._vigils[partition] = Vigil(self._settings, partition.listened_seconds, quiet)
        position, states = partition.checkpoint.next_offset << INDEX_BITS, partition.states
        found = (self.stage.silence_of(each, states.get(each), position) for each in vigil.take_overdue(through))
        silences, outputs = [each for each in found if each], []
        for start in range(0, len(silences), _SILENCES_PER_RECORD):
            record, _ = self.stage.process({}, [], self._current_model())
            record.silences = silences[start : start + _SILENCES_PER_RECORD]
            headers = [(CLOCK_HEADER, b"%d" % partition.states.clock)]
            outputs.append(Outgoing(self._topics.candidates.name, None, record.encode(), partition.number, headers))
        return outputs

    def _admit_in_runs(
        self, partition: Partition, records: Sequence[ConsumerRecord], outputs: list[Outgoing | Reject]
    ) -> Iterator[_Inputs]:
        # A record meets the same clock however the records were batched, so a replay finds the same subjects idle.
        for tick, run in groupby(records, key=lambda record: record.timestamp // (1000 * CLOCK_TICK_SECONDS)):
            partition.states.clock = max(partition.states.clock, tick * CLOCK_TICK_SECONDS)
            inputs: _Inputs = []
            for record in run:
                if record.headers and (subject := erased_by(record.headers)):
                    if inputs:
                        yield inputs
                        inputs = []
                    outputs += self._erase(partition, subject, record)
                    continue
                observations = self._admit(partition, record, outputs)
                inputs += enumerate(observations, record.offset << INDEX_BITS)
                if len(inputs) >= 5 * self.stage.batch_size:
                    yield inputs
                    inputs = []
            if inputs:
                yield inputs

    def _erase(self, partition: Partition, subject: str, record: ConsumerRecord) -> list[Outgoing]:
        """The ensembler is told by a record with no rows, whose position shows a repeat."""
        states, is_home = partition.states, partition.number in homes_of(self._settings, subject, self.source)
        if not is_home or is_repeat(partition, record, self.source):
            return []
        states.erase(subject)
        for name in states.starting_with(GROUP_KEY) if self._settings.link_by else ():
            if not isinstance(group := states.get(name), Group):
                states.erase(name)  # It is idle, and only waits for the sweep.
            elif subject in group.members:
                del states.amend(name).members[subject]
        empty, _ = self.stage.process({}, [], self._current_model())
        headers = [
            (CLOCK_HEADER, b"%d" % states.clock),
            (ERASE_HEADER, subject.encode()),
            (POSITION_HEADER, b"%d" % ((record.offset << INDEX_BITS) * ROWS_PER_INPUT)),
        ]
        return [Outgoing(self._topics.candidates.name, None, empty.encode(), partition.number, headers)]

    def _admit(
        self, partition: Partition, record: ConsumerRecord, outputs: list[Outgoing | Reject]
    ) -> list[Observation]:
        """The record's observations, unless it is bad, belongs elsewhere, or was passed on to here before."""
        if record.headers and is_repeat(partition, record, self.source):
            return []
        try:
            key, observations = decode_record(self._settings, record, self._categories)
        except BadRecord as bad:
            outputs.append(reject_of(bad, partition.number, record))
            return []
        home = partition_of(key, self.source.partitions)
        if home != partition.number:
            headers = [(ORIGIN_HEADER, b"%d:%d" % (partition.number, record.offset))]
            outputs.append(Outgoing(self.source.name, key, record.value, home, headers))
            return []
        return observations

    def _learn(self, partition: Partition, inputs: _Inputs, arrival_ms: int) -> Iterator[Outgoing | Reject]:
        candidates, refusals = self.stage.process(partition.states, inputs, self._current_model())
        if vigil := self._vigils.get(partition):
            vigil.hear(candidates.subjects, candidates.rows["age"].tolist(), partition.listened_seconds)
        headers = [(CLOCK_HEADER, b"%d" % partition.states.clock), (ARRIVAL_HEADER, b"%d" % arrival_ms)]
        for part, value in in_parts(candidates):
            manifest = (MANIFEST_HEADER, manifest_of(part))
            yield Outgoing(self._topics.candidates.name, None, value, partition.number, [*headers, manifest])
        for position, refusal in refusals:
            subject_id, record = refusal.observation.subject_id, msgspec.json.encode(refusal.observation)
            where = (partition.number, position >> INDEX_BITS)
            yield Reject(refusal.reason, refusal.detail, subject_id, _quote(record), *where)
        metrics.OBSERVATIONS.inc(len(inputs))
        while self.stage.counts:
            how, count = self.stage.counts.popitem()
            metrics.SALVAGED.labels(how).inc(count)
        for learner, count in self.stage.failures.items():
            metrics.LEARNER_FAILURES.labels(learner).inc(count)
        self.stage.failures.clear()

    def _outgoing(self, output: Outgoing | Reject) -> Outgoing:
        if isinstance(output, Reject):
            metrics.REJECTS.labels(output.reason).inc()
            key = output.subject_id.encode() if output.subject_id else None
            return Outgoing(self._topics.rejects.name, key, msgspec.json.encode(output))
        if output.topic == self.source.name:
            metrics.FORWARDED.inc()
        return output


def is_repeat(partition: Partition, record: ConsumerRecord, topic: Topic) -> bool:
    """Whether the record was passed on or copied to here before. If not, that is noted."""
    headers = dict(record.headers)
    is_copy = COPY_HEADER in headers
    try:
        sender, offset = map(int, (headers.get(COPY_HEADER if is_copy else ORIGIN_HEADER) or b"").split(b":"))
    except ValueError:
        return False
    if not (0 <= sender < (_MAX_FEED_PARTITIONS if is_copy else topic.partitions) and 0 <= offset < 1 << 63):
        return False
    upstream, watermarks = ~sender if is_copy else sender, partition.checkpoint.watermarks
    if offset <= watermarks.get(upstream, -1):
        return True
    watermarks[upstream] = offset
    return False


def reject_of(bad: BadRecord, partition: int, record: ConsumerRecord) -> Reject:
    subject_id = _quote(record.key[:1024]) if record.key else None
    return Reject(bad.reason, bad.detail, subject_id, _quote(record.value or b""), partition, record.offset)


def decode_record(
    settings: Settings, record: ConsumerRecord, categories: Collection[str]
) -> tuple[bytes, list[Observation]]:
    if record.value is None and (first := dict(record.headers).get(OVERSIZED_HEADER)):
        size = f"expands to more than {MAX_BATCH_BYTES:,} bytes"
        raise BadRecord("too_large", f"the batch from offset {_quote(first[:20])} to this one {size}")
    return decode_keyed(settings, record.key, record.value, categories)


def decode_keyed(
    settings: Settings, key: bytes | None, value: bytes | None, categories: Collection[str] = ()
) -> tuple[bytes, list[Observation]]:
    """A message's observations, and the key that decides their partition."""
    if key and len(key) > MAX_KEY_BYTES:
        raise BadRecord("too_large", f"the key has {len(key):,} bytes; the limit is {MAX_KEY_BYTES:,}")
    observations = decode_observations(value, categories)
    if settings.link_by is None:
        subject = observations[0].subject_id.encode()
        if key and key != subject:
            raise BadRecord("key_mismatch", "the message's key must be its subject_id, or absent")
        return subject, observations
    groups = {group_of(settings, observation.baseline) for observation in observations}
    if not key or any(group.encode() != key for group in groups if group is not None):
        raise BadRecord("key_mismatch", f"subjects are linked, so the key must be the baseline's {settings.link_by!r}")
    return key, observations


def in_parts(candidates: Candidates, limit: int = MAX_CANDIDATES_BYTES) -> Iterator[tuple[Candidates, bytes]]:
    """Records of at most `limit` bytes, or of one row."""
    rows = len(candidates)
    encoded = candidates.encode() if rows else b""
    if len(encoded) > limit and rows > 1:
        size = max(1, rows * limit // len(encoded))
        for start in range(0, rows, size):
            yield from in_parts(candidates.take(slice(start, start + size)), limit)
    elif rows:
        yield candidates, encoded


def _quote(text: bytes) -> str:
    return text[:_MAX_QUOTED_BYTES].decode(errors="backslashreplace")
