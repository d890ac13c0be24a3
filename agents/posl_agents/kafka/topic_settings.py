"""The settings that posl wants of its topics, and what it loses where a topic has others."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

TOMBSTONE_SECONDS = 86_400
REPLAY_SECONDS = 3600  # Inputs are needed until they are in an upload, also by one who takes over just before that.
REQUIRED = ("cleanup.policy",)

_ANSWER_SECONDS = 5
_DAY_MS = 86_400_000
# Idleness and expiry must not depend on a producer's clock, and Kafka 4 refuses a record that is stamped an hour ahead.
_STAMPED = {"message.timestamp.type": "LogAppendTime"}
# Kafka deletes and compacts closed segments only, so their age is part of the time that erasure takes.
_EXPIRING = _STAMPED | {"cleanup.policy": "delete", "retention.ms": str(7 * _DAY_MS), "segment.ms": str(_DAY_MS)}
_COMPACTED = _STAMPED | {
    "cleanup.policy": "compact",
    "delete.retention.ms": str(TOMBSTONE_SECONDS * 1000),
    "max.compaction.lag.ms": str(_DAY_MS),
    "segment.ms": str(_DAY_MS),
    "segment.bytes": str(128 << 20),
}


def wanted_settings(max_record_bytes: int, has_feed: bool = False) -> dict[str, dict[str, str]]:
    """By the kind of topic. Observations that are copied from a feed keep the stamps that they got there."""
    large = {"max.message.bytes": str(max_record_bytes)}
    return {
        "observations": _EXPIRING | {"message.timestamp.type": "CreateTime"} if has_feed else _EXPIRING,
        "candidates": _EXPIRING | large,
        "forecasts": _EXPIRING,
        "warnings": _EXPIRING,
        "rejects": _EXPIRING,
        "models": _COMPACTED | large,
        "learner-changelog": _COMPACTED | large,
        "ensembler-changelog": _COMPACTED | large,
    } | ({"relay-changelog": _COMPACTED} if has_feed else {})


def hazards(admin: AdminClient, wanted: Mapping[str, Mapping[str, str]]) -> Iterator[str]:
    """What may go wrong with these topics, given by name. It is silent on settings that this user may not see."""
    for name, found in settings_of(admin, wanted).items():
        yield from (f"The topic {name} has {fault}" for fault in _faults(name, wanted[name], found))


def settings_of(admin: AdminClient, names: Iterable[str]) -> dict[str, dict[str, str]]:
    """By topic, of those whose settings this user may see."""
    resources, found = [ConfigResource(ResourceType.TOPIC, name) for name in names], {}
    for resource, answer in admin.describe_configs(resources, request_timeout=_ANSWER_SECONDS).items():
        with suppress(KafkaException):
            found[resource.name] = {key: entry.value for key, entry in answer.result().items() if entry.value}
    return found


def _faults(name: str, wanted: Mapping[str, str], found: Mapping[str, str]) -> Iterator[str]:
    policy = wanted["cleanup.policy"]
    if (actual := found.get("cleanup.policy", policy)) != policy:
        yield f"cleanup.policy={actual}, so Kafka may drop records that posl needs: set it to {policy}"
    stamps = "message.timestamp.type"
    if name.endswith(".observations") and found.get(stamps) == "CreateTime" != wanted.get(stamps):
        yield "message.timestamp.type=CreateTime, so a sender's clock decides who is idle: set it to LogAppendTime"
    kept_ms = found.get("retention.ms", "")
    if name.endswith((".observations", ".candidates")) and kept_ms.isdecimal() and int(kept_ms) < REPLAY_SECONDS * 1000:
        yield f"retention.ms={kept_ms}, so inputs may be gone when a worker must replay them: set it to an hour or more"
    kept_ms = found.get("delete.retention.ms", "")
    if policy == "compact" and kept_ms.isdecimal() and int(kept_ms) < TOMBSTONE_SECONDS * 1000:
        yield f"delete.retention.ms={kept_ms}, so a worker may miss a deletion: set it to a day or more"
