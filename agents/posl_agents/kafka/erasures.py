"""An erasure on the topic of observations: an `exit` with a header, in every partition.

It lies behind all that it erases, and expires no sooner. So whoever reads the topic again meets it again.
"""

from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import msgspec

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.outbox import Outgoing
from posl_agents.kafka.streams import read_to_the_ends
from posl_agents.kafka.topics import Topic, partition_of
from posl_schemas.records import Observation
from posl_schemas.settings import Settings

ERASE_HEADER = "posl-erase"
MAX_ID_CHARACTERS = 256


def erasure_of(subject: str, topic: Topic) -> list[Outgoing]:
    key, value = subject.encode(), msgspec.json.encode(Observation(subject, datetime.now(UTC), exit=True))
    return [Outgoing(topic.name, key, value, number, [(ERASE_HEADER, key)]) for number in range(topic.partitions)]


def erased_by(headers: Any) -> str | None:
    """The subject that a record with these headers erases."""
    if not headers or not (named := dict(headers).get(ERASE_HEADER)):
        return None
    subject: str = named.decode(errors="replace")
    return subject if len(subject) <= MAX_ID_CHARACTERS else None  # A longer key is that of a linked group.


def homes_of(settings: Settings, subject: str, topic: Topic) -> Iterable[int]:
    """The partitions whose states may hold the subject. A linked one is wherever its groups have been."""
    return range(topic.partitions) if settings.link_by else [partition_of(subject.encode(), topic.partitions)]


def erasures_ahead(
    clients: Clients, group: str, topic: Topic, starts: Mapping[int, int], is_over: Callable[[], bool] = lambda: False
) -> dict[int, dict[str, int]]:
    """By partition and subject, the offset of the last erasure from `starts` on. Blocks."""
    found: dict[int, dict[str, int]] = {}
    for message in read_to_the_ends(clients, group, topic, starts):
        if is_over():
            break
        if subject := erased_by(message.headers()):
            found.setdefault(message.partition() or 0, {})[subject] = message.offset() or 0
    return found
