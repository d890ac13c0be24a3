"""What a pipeline said of a subject at some time, and why. It is read from the records, and nothing is run again."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

import msgspec

from posl.output.reasons import in_words, reasons_of
from posl.output.terminal import columns, duration, figure, printable
from posl_agents.kafka.clients import Clients
from posl_agents.kafka.streams import read_subject
from posl_agents.kafka.topics import Topic, Topics
from posl_models.features.time.grid import seconds
from posl_models.pooled.model import starter_ids
from posl_schemas.errors import PoslError
from posl_schemas.records import Forecast, WarningEvent
from posl_schemas.settings import Settings

_Record = TypeVar("_Record", Forecast, WarningEvent)

_READINGS, _EVENTS = 15, 8
_SLACK_SECONDS = 3600
_HORIZONS_IN_FULL = 3


class Story(NamedTuple):
    """Oldest first, and without repeats. `events` is None if their topic may not be read."""

    forecasts: list[Forecast]
    events: list[WarningEvent] | None


def find_story(clients: Clients, topics: Topics, settings: Settings, subject: str, until: float) -> Story:
    def read(topic: Topic, kind: type[_Record], since: float) -> list[_Record]:
        found: dict[object, _Record] = {}
        for value in read_subject(clients, topics.group("consume"), topic, subject, since):
            with suppress(msgspec.DecodeError, UnicodeDecodeError):
                if seconds((record := msgspec.json.decode(value, type=kind)).time) <= until:
                    what = (record.event, record.kind) if isinstance(record, WarningEvent) else None
                    found.setdefault((record.time, record.step, what), record)
        return sorted(found.values(), key=lambda record: seconds(record.time))

    # A live record reaches Kafka at about its own time, which spares reading all that the topic holds.
    lately = min(until, datetime.now(UTC).timestamp()) - _READINGS * settings.step_seconds - _SLACK_SECONDS
    forecasts = read(topics.forecasts, Forecast, lately) or read(topics.forecasts, Forecast, 0)
    if not forecasts:
        raise PoslError(f"{topics.forecasts.name} holds no forecast for {subject!r} by that time")
    return Story(forecasts[-_READINGS:], read(topics.warnings, WarningEvent, 0) if topics.warnings else None)


def tell(story: Story, settings: Settings, asked: float | None = None) -> Iterator[str]:
    forecast, zone = story.forecasts[-1], ZoneInfo(settings.timezone or "UTC")

    def when(time: datetime) -> str:
        return f"{datetime.fromtimestamp(seconds(time), zone):%Y-%m-%d %H:%M:%S %Z}"

    place = f" in {forecast.location}" if forecast.location else ""
    yield printable(f"{forecast.subject_id}{place}, at {when(forecast.time)} (step {forecast.step})")
    age = (datetime.now(UTC).timestamp() if asked is None else asked) - seconds(forecast.time)
    if age > 2 * settings.step_seconds:
        yield f"This last forecast was {duration(age)} old by {'now' if asked is None else 'the time asked for'}."
    yield ""
    yield from _verdict(forecast, story.events[-1] if story.events else None)
    yield from ("", printable(f"Readings of {forecast.target}, by step, the latest last:"), _readings(story.forecasts))
    yield from _horizons(forecast)
    yield from ("", *_setup(forecast, settings), "")
    if not story.events:
        yield "The warnings' topic may not be read." if story.events is None else "Kafka holds no warning until then."
        return
    yield "The latest warnings:"
    yield from columns([(when(each.time), each.kind, _event(each)) for each in story.events[-_EVENTS:]], "  ")


def _sentences(record: Forecast | WarningEvent) -> list[str]:
    return [printable(in_words(reason, record.target, record.reading)) for reason in reasons_of(record)]


def _verdict(forecast: Forecast, last: WarningEvent | None) -> Iterator[str]:
    if last and seconds(last.time) >= seconds(forecast.time):
        if last.reason == "ended":
            yield "The stay has ended since."
        elif last.event == "raised" and last.cause == "silent":
            yield "WARNING no_signal: nothing has come since this step. What follows is from before."
    yield f"WARNING {forecast.warning}" if forecast.warning else "No warning at this step."
    if forecast.threshold is not None:
        risk = "not known" if forecast.p_episode is None else f"{forecast.p_episode:.0%}"
        fallback = f", as the subject's own is {forecast.threshold_fallback}" * bool(forecast.threshold_fallback)
        yield f"The risk of an episode is {risk}. The threshold is {forecast.threshold:g}{fallback}."
    if sentences := _sentences(forecast):
        yield "Why, the chief reason first:" if forecast.warning else "What raised the risk, the chief reason first:"
        yield from (f"  {sentence}" for sentence in sentences)
    elif forecast.warning:
        yield "The release that made this record gave no reason."


def _readings(forecasts: list[Forecast]) -> str:
    """A dash stands for a step with no usable one."""
    last = forecasts[-1]
    firsts = [i for i in range(1, len(forecasts)) if forecasts[i].step <= forecasts[i - 1].step]
    values = {each.step: each.last_value for each in forecasts[max(firsts, default=0) :] if each.target_age == 0}
    steps = range(max(0, last.step - _READINGS + 1), last.step + 1)
    doubt = f" (the last is {last.quality})" if last.quality not in (None, "good") else ""
    return "  " + " ".join(figure(values.get(step)) for step in steps) + doubt


def _horizons(forecast: Forecast) -> Iterator[str]:
    """Of a long path, the first, the middle and the last."""
    every = forecast.horizons
    for ahead in every if len(every) <= _HORIZONS_IN_FULL else (every[0], every[len(every) // 2], every[-1]):
        said = f"{figure(ahead.forecast)} ({figure(ahead.lower)} to {figure(ahead.upper)})"
        below = "" if ahead.p_below is None else f", {ahead.p_below:.0%} chance under the threshold"
        yield from ("", printable(f"Forecast {ahead.horizon} step(s) ahead: {said}{below}, by {ahead.selected}"))
        rows = [
            (f"{each.weight:6.1%}", name, "abstained" if each.prediction is None else figure(each.prediction))
            for name, each in sorted(ahead.candidates.items(), key=lambda item: -item[1].weight)
        ]
        yield from columns([("weight", "candidate", "said"), *rows], "  ")


def _setup(forecast: Forecast, settings: Settings) -> Iterator[str]:
    starter = ", the starter, fitted on simulated patients" * (forecast.model_id in starter_ids())
    yield printable(f"Pooled model: {forecast.model_id or 'none'}{starter}.")
    if forecast.settings_id != settings.id:
        yield printable(f"Settings: {forecast.settings_id or 'not stated'}. Those given here are {settings.id}.")
        return
    yield f"Settings: {settings.id}, as given here, with steps of {settings.step_seconds:,} s."
    if settings.threshold is not None:
        rule = settings.episodes
        yield (
            f"An episode is {rule.lasts} steps {rule.direction} the threshold. A risk of {rule.raise_at:.0%} that one "
            f"begins within {rule.within} steps raises a warning."
        )


def _event(event: WarningEvent) -> str:
    return f"cleared: {event.reason}" if event.reason else " ".join(["raised.", *_sentences(event)])
