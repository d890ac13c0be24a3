"""What an erasure leaves of a subject, where, and until when."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta

from posl_agents.kafka.clients import Clients
from posl_agents.kafka.model_topic import MODELS_KEPT, ModelTopic
from posl_agents.kafka.topic_settings import settings_of
from posl_agents.kafka.topics import Topics
from posl_models.pooled.model import contents_of, is_starter, subject_hash
from posl_schemas.errors import PoslError
from posl_schemas.settings import Settings

_NEVER_MS = 100 * 365 * 86_400_000
# Kafka deletes and compacts closed segments only. A deletion stays for a while, and then waits for a compaction too.
_EXPIRY = ("segment.ms", "retention.ms")
_COMPACTION = ("segment.ms", "max.compaction.lag.ms")
_DELETION = (*_COMPACTION, "delete.retention.ms", "max.compaction.lag.ms")


def remains_of(settings: Settings, clients: Clients, topics: Topics, subject: str) -> Iterator[str]:
    feed = topics.feed and topics.feed.topic
    streams = [feed, topics.observations, topics.candidates, topics.forecasts, topics.warnings, topics.rejects]
    names = [topic.name for topic in streams if topic]
    changelogs = [topics.learner_changelog.name, topics.ensembler_changelog.name]
    configs, now = settings_of(clients.admin(), names + changelogs), datetime.now(UTC)
    for name in names:
        yield f"{name}: its records, {_until(now, configs.get(name, {}), _EXPIRY)}."
    for name in changelogs:
        states, key = (_until(now, configs.get(name, {}), waits) for waits in (_COMPACTION, _DELETION))
        yield f"{name}: its earlier states, {states}, and its id, {key}. That takes further writes to the topic."
    yield from _models(settings, ModelTopic(clients, topics), subject)
    if settings.link_by:
        yield "The states and training samples of linked subjects: their group's past means, to which it contributed."
    yield (
        "Workers' --data folders: its id in RocksDB's list of files, until the worker restarts. Its state too, "
        "where a worker once had its partition, until that worker has it again or the folder is deleted."
    )
    yield "The topics and models of other pipelines on this feed: run this with their settings to list them."
    yield "Backups, model files, debug logs and what consumers have stored: until you erase them."


def _until(now: datetime, config: Mapping[str, str], waits: tuple[str, ...]) -> str:
    """
    >>> _until(datetime(2021, 1, 1), {"segment.ms": "86400000", "retention.ms": "604800000"}, _EXPIRY)
    'until 2021-01-09 00:00 UTC'
    >>> _until(datetime(2021, 1, 1), {"segment.ms": "86400000", "retention.ms": "-1"}, _EXPIRY)
    'for no set time, as retention.ms is -1'
    """
    for name in waits:
        if name not in config:
            return f"for a time that is not known, as Kafka does not tell this user its {name}"
        if not 0 <= int(config[name]) < _NEVER_MS:
            return f"for no set time, as {name} is {config[name]}"
    if waits == _EXPIRY and "delete" not in (policy := config.get("cleanup.policy", "delete")):
        return f"for no set time, as cleanup.policy is {policy}"
    return f"until {now + timedelta(milliseconds=sum(int(config[name]) for name in waits)):%Y-%m-%d %H:%M} UTC"


def _models(settings: Settings, topic: ModelTopic, subject: str) -> Iterator[str]:
    catalogue, lines = topic.catalogue(), []
    for place, name in enumerate(catalogue.models):
        until = f"until {max(1, MODELS_KEPT - place)} more are published, and it is neither pinned nor in use"
        try:
            model = topic.load(catalogue, name, settings)
        except PoslError:
            lines.append(f"The model {name}, which cannot be checked with these settings: {until}.")
            continue
        if not is_starter(model) and subject_hash(subject) in contents_of(model).stays:
            lines.append(f"The model {name}, which was fitted on it: {until}.")
    yield from lines or ["No published model was fitted on it."]
