"""What a receiver is still owed of one partition's events, and which of them may go next. It does no I/O."""

import math
import random
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from msgspec.structs import replace

from posl.live.delivery.notice import Notice, Refused, Undelivered, id_of
from posl_agents.monitoring.metrics import Delivery
from posl_schemas.records import WarningEvent

PASS_SECONDS = 30  # For so long a refused event keeps its place before its subject's later ones.
GIVE_UP_SECONDS = 86_400
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS, _LONGEST_ASKED_SECONDS = 0.5, 15, 300
_CATCH_UP_SECONDS = 5
_JUST_NOW_SECONDS = 1
_IDS_KEPT = 50_000


@dataclass
class Backoff:
    until: float = 0
    _pause: float = 0

    def extend(self, now: float, asked_seconds: float = 0) -> None:
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        self.until = now + max(self._pause * random.uniform(0.75, 1), min(asked_seconds, _LONGEST_ASKED_SECONDS))


@dataclass(eq=False)
class Entry:
    notice: Notice
    offset: int
    published_at: float
    backoff: Backoff
    may_have_arrived: bool
    start: "Entry | None" = None  # Of an end.
    first_refused_at: float = math.inf
    last_refused_at: float = -math.inf

    @property
    def is_start(self) -> bool:
        return self.notice.event.event == "raised"

    def refused_for(self, now: float) -> float:
        return max(0, now - self.first_refused_at)

    def may_be_passed(self, now: float) -> bool:
        """Only straight after a refusal, so that the order holds for a receiver that refused all and has recovered."""
        return self.refused_for(now) > PASS_SECONDS and now - self.last_refused_at < _JUST_NOW_SECONDS


class Ledger:
    """It is given the partition from its beginning, so that it can pair each end with its start and know a repeat.

    An earlier run has settled the events before `settled`, and may have sent any before `tried`.
    """

    def __init__(
        self, prefix: str, stale_seconds: float, count: Callable[[Delivery], None], settled: int = 0, tried: int = 0
    ) -> None:
        self._prefix, self._stale_seconds, self._count = prefix, stale_seconds, count
        self._settled, self._tried = settled, tried
        self._seen: OrderedDict[str, None] = OrderedDict()
        self._standing: dict[str, Entry] = {}
        self._queues: dict[str, list[Entry]] = {}

    def add(self, event: WarningEvent, offset: int, published_at: float, now: float) -> None:
        if (event_id := id_of(self._prefix, event)) in self._seen:
            return
        self._seen[event_id] = None
        if len(self._seen) > _IDS_KEPT:
            self._seen.popitem(last=False)

        def enter(notice: Notice, start: Entry | None = None) -> Entry:
            entry = Entry(notice, offset, published_at, Backoff(now), offset < self._tried, start)
            if offset >= self._settled:
                self._queues.setdefault(event.subject_id, []).append(entry)
            return entry

        start = self._standing.pop(event.subject_id, None)
        if start and (event.event, event.kind) != ("cleared", start.notice.event.kind):
            # Its end was never published, as when a state was lost, but the receiver must still get one.
            end = replace(event, event="cleared", kind=start.notice.event.kind, reason="replaced")
            end = replace(end, cause=start.notice.event.cause, reading=start.notice.event.reading)
            enter(Notice(id_of(start.notice.id, end), start.notice.id, end), start)
            start = None
        entry = enter(Notice(event_id, start.notice.id if start else event_id, event), start)
        if entry.is_start:
            self._standing[event.subject_id] = entry
            if now - event.time.timestamp() > self._stale_seconds:
                entry.backoff.until += _CATCH_UP_SECONDS  # Workers that are catching up may be about to clear it.

    def waiting(self) -> Iterator[Entry]:
        return (entry for queue in self._queues.values() for entry in queue)

    def prune(self, now: float) -> None:
        """Drop the start of what has long cleared, and its end too if the receiver cannot have heard of it."""
        for end in [entry for entry in self.waiting() if not entry.is_start]:
            cleared_at = min(end.published_at, end.notice.event.time.timestamp())
            if now - cleared_at > self._stale_seconds and end.start and self._settle(end.start, "stale"):
                if not end.start.may_have_arrived:
                    self._settle(end, "stale")
            elif end.last_refused_at - end.first_refused_at > GIVE_UP_SECONDS:
                self._settle(end, "lost")

    def due(self, now: float) -> Iterator[Entry]:
        """At most one for each subject."""
        for subject, queue in self._queues.items():
            first, standing = queue[0], self._standing.get(subject)
            if first.refused_for(now) > PASS_SECONDS and standing and standing not in queue:
                continue  # An end that came after a later start could be taken for the end of that.
            if first.backoff.until <= now:
                yield first
                continue
            for earlier, later in pairwise(queue):
                if not earlier.may_be_passed(now):
                    break
                if later.last_refused_at < earlier.last_refused_at:
                    yield later
                    break

    def note_delivery(self, entry: Entry) -> None:
        """A start that has been passed must not follow, since its warning is over."""
        queue = self._queues[entry.notice.event.subject_id]
        for passed in [each for each in queue[: queue.index(entry)] if each.is_start]:
            self._settle(passed, "lost")
        self._settle(entry, "delivered")

    def note_failure(self, entry: Entry, failure: Undelivered, now: float) -> None:
        entry.may_have_arrived |= failure.may_have_arrived
        entry.backoff.extend(now, failure.retry_seconds)
        if isinstance(failure, Refused):
            entry.first_refused_at, entry.last_refused_at = min(entry.first_refused_at, now), now
        self._count("refused" if isinstance(failure, Refused) else "failed")

    def _settle(self, entry: Entry, outcome: Delivery) -> bool:
        """Returns whether it was still waiting."""
        subject = entry.notice.event.subject_id
        if entry not in (queue := self._queues.get(subject, [])):
            return False
        queue.remove(entry)
        if not queue:
            del self._queues[subject]
        self._count(outcome)
        return True
