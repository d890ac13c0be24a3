"""A survey of the pipeline in words, and what is wrong with it."""

import time
from collections import Counter
from collections.abc import Iterator

from posl.live.dark import dark_subjects
from posl.output.terminal import columns, duration, printable
from posl_agents.kafka.survey import RECENT_SECONDS, REJECTS_READ, Survey
from posl_agents.monitoring import mix
from posl_schemas.settings import Settings

STALE_MODEL_SECONDS = 7 * 86_400
REJECTED_SHARE = 0.05

_TOO_FEW_TO_JUDGE = 10
_REJECTS_SHOWN = 5
_DARK_SHOWN = 50
_RECENTLY = f"the last {duration(RECENT_SECONDS)}"


def problems(survey: Survey, settings: Settings, max_wait: float) -> Iterator[str]:
    yield from map(printable, mix.mixes(_worker_names(survey)))
    dark = dark_subjects(survey.observations, settings)
    for subject, seconds, cause in dark[:_DARK_SHOWN]:
        yield printable(f"{subject[:80]!r} has been dark for {duration(seconds)}: {cause[:300]}")
    if len(dark) > _DARK_SHOWN:
        yield f"{len(dark) - _DARK_SHOWN:,} more subjects are dark"
    for topic in survey.topics.values():
        if topic.short_of_replicas:
            yield f"{topic.short_of_replicas} partitions of {topic.name} lack a replica"
    for role, state in survey.roles.items():
        if not state.members:
            yield f"no worker plays the {role}" + " yet: one is starting" * bool(state.starting)
        if state.unassigned:
            yield f"{state.unassigned} of the {role}'s partitions have no worker, as when partitions were added"
        if state.overshot:
            yield (
                f"the {role}'s offsets are past the end of {state.overshot} of its partitions, "
                "as when a topic was made anew or restored from a copy"
            )
        if state.longest_wait > max_wait:
            yield (
                f"the {role} is {duration(state.longest_wait)} behind"
                + ", held by a sender's open transaction" * state.is_held
            )
    sent, rejected = survey.topics["observations"].recent, survey.topics["rejects"].recent
    if rejected > max(_TOO_FEW_TO_JUDGE, REJECTED_SHARE * sent):
        yield f"{rejected:,} rejects from {sent:,} messages in {_RECENTLY}"
    newest = survey.newest_forecast
    is_silent = newest is None or newest.age > RECENT_SECONDS + settings.seconds_in(2)
    if is_silent and sent > _TOO_FEW_TO_JUDGE and survey.oldest_recent_observation > min(max_wait, RECENT_SECONDS / 2):
        yield f"observations have come in {_RECENTLY}, but no forecast has been published"
    in_use = newest.record.model_id if newest else None
    if in_use != survey.catalogue.pinned and (pointer := survey.catalogue.models.get(in_use or "")):
        age = time.time() - pointer.published_at
        if age > STALE_MODEL_SECONDS:
            yield f"the model in use is {duration(age)} old"


def unknowns(survey: Survey, settings: Settings) -> Iterator[str]:
    return map(printable, mix.unknowns(_worker_names(survey), settings))


def _worker_names(survey: Survey) -> set[str]:
    members = (member for state in survey.roles.values() for member in (*state.members, *state.starting))
    return {member.name for member in (*members, *survey.trainers)}


def risks(survey: Survey) -> Iterator[str]:
    """What works today, and would lose records with a broker. A single broker is taken for a trial."""
    wanted, topics = min(survey.brokers, 3), survey.topics.values()
    if thin := [topic.name for topic in topics if topic.replicas < wanted]:
        yield f"{', '.join(thin)} have fewer than {wanted} replicas, so losing a broker may lose records"
    if survey.brokers > 1 and (lax := [topic.name for topic in topics if topic.min_in_sync == 1]):
        yield f"{', '.join(lax)} have min.insync.replicas=1; the guarantees need 2"


def describe(survey: Survey) -> Iterator[str]:
    for part in _topics, _roles, _model, _rejects:
        yield from part(survey)
        yield ""


def _topics(survey: Survey) -> Iterator[str]:
    rows = [(topic.name, topic.partitions, topic.records, topic.recent) for topic in survey.topics.values()]
    return columns([("Topic", "Partitions", "Offsets", f"In {_RECENTLY}"), *rows])


def _roles(survey: Survey) -> Iterator[str]:
    lags = [(role, len(state.members), state.lag, duration(state.longest_wait)) for role, state in survey.roles.items()]
    yield from columns([("Role", "Workers", "Lag", "Longest wait"), *lags, ("trainer", len(survey.trainers))])
    workers = [
        (member.name, role, f"{member.partitions} partition{'s' * (member.partitions != 1)}")
        for role, state in survey.roles.items()
        for member in state.members
    ]
    workers += [(member.name, "trainer", "trains" if member.partitions else "stands by") for member in survey.trainers]
    workers += [
        (member.name, role, "is starting")
        for role, state in survey.roles.items()
        for member in state.starting
        if member.name not in {each.name for each in state.members}
    ]
    if workers:
        yield ""
        yield from columns([("Worker", "Role", "Work"), *sorted(workers)])


def _model(survey: Survey) -> Iterator[str]:
    catalogue, newest = survey.catalogue, survey.newest_forecast
    if current := next(iter(catalogue.preferred), None):
        pointer = catalogue.models[current]
        facts = [current, f"published {duration(time.time() - pointer.published_at)} ago"]
        facts += ["pinned"] * (current == catalogue.pinned)
        facts += [f"held-out score {pointer.scores.new:.3f}"] if pointer.scores else []
        yield f"Current model: {', '.join(facts)}"
    else:
        yield "Current model: none has been published"
    if newest:
        used = f"the model {printable(newest.record.model_id)}" if newest.record.model_id else "no pooled model"
        if newest.record.model_id and newest.record.model_id not in catalogue.models:
            used += ", which is not published: a worker has it from --model"
        yield f"Newest forecast: {duration(newest.age)} ago, with {used}"
    else:
        yield "Newest forecast: none yet"


def _rejects(survey: Survey) -> Iterator[str]:
    count = survey.topics["rejects"].recent
    reasons = Counter(reject.reason for age, reject in survey.rejects if age <= RECENT_SECONDS)
    by_reason = ", ".join(f"{times:,} {reason}" for reason, times in reasons.most_common())
    among = f"of the latest {REJECTS_READ:,}: " * (count > REJECTS_READ)
    yield f"Rejects in {_RECENTLY}: {count:,}" + f" ({among}{by_reason})" * bool(reasons)
    latest = [
        (f"{duration(age)} ago", reject.reason, (reject.subject_id or "-")[:40], reject.detail[:120])
        for age, reject in survey.rejects[-_REJECTS_SHOWN:]
    ]
    yield from columns(latest, indent="  ")
