"""The rule: neither the topics nor the page call a bed well for over two steps in which it is very low or unknown."""

from itertools import groupby

import msgspec

import posl
from posl.watch.views import patient_view
from posl.watch.ward import Ward

VERY_LOW = 50
MOST_STEPS = 2


class Onlooker:
    """Reads the topics as a simple consumer does, and looks at the page."""

    def __init__(self, settings):
        self.page, self._raise_at = Ward(settings), settings.episodes.raise_at
        self._forecasts, self._warned, self._seen = {}, {}, set()

    def read_forecast(self, value, now):
        forecast = msgspec.json.decode(value, type=posl.Forecast)
        self.page.note_forecast(forecast, now)
        if self._is_new(forecast):
            self._forecasts[forecast.subject_id] = forecast

    def read_event(self, value):
        event = msgspec.json.decode(value, type=posl.WarningEvent)
        if self._is_new(event, event.event, event.kind):
            self._warned[event.subject_id] = event.event == "raised"

    def misled(self, subject, known_map, now, topics_are_current=True):
        """Which of the two call the bed well against the truth. `known_map` is None if nobody can know it."""
        if (known_map or 0) >= VERY_LOW:
            return set()
        forecast, card = self._forecasts.get(subject), patient_view(self.page, subject, now)
        calls_well = {
            "topics": topics_are_current
            and forecast
            and not (forecast.warning or self._warned.get(subject))
            and self._is_low(forecast.p_episode),
            "page": card and (card["state"] == "calm" or self._is_low(card["p_episode"])),
        }
        return {who for who, does in calls_well.items() if does}

    def _is_low(self, risk):
        return risk is not None and risk < self._raise_at

    def _is_new(self, record, *more):
        identity = (record.subject_id, record.time, record.step, *more)
        return identity not in self._seen and not self._seen.add(identity)


def false_calms(misled_by_subject):
    """Each run of steps that breaks the rule: the subject, who misled, and the run's first step."""
    found = []
    for subject, steps in misled_by_subject.items():
        for who in "topics", "page":
            for is_misled, run in groupby(range(len(steps)), lambda step: who in steps[step]):  # noqa: B023
                if is_misled and len(run := list(run)) > MOST_STEPS:
                    found.append((subject, who, run[0]))
    return found
