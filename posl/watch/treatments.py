"""What has been done to a subject: the signals of the kinds held, category and event."""

from collections import deque
from typing import NamedTuple

from posl_models.features.time.grid import Grid
from posl_schemas.signals import Signal

TREATMENT_KINDS = ("held", "category", "event")

_CHANGES_KEPT = 40
_LONGEST_TEXT = 80


class Treatment(NamedTuple):
    time: float
    name: str
    value: float | str


class Treatments:
    def __init__(self) -> None:
        self.changes: deque[Treatment] = deque(maxlen=_CHANGES_KEPT)
        self._last_sent: dict[str, Treatment] = {}

    def note(self, time: float, name: str, value: float | str, signal: Signal) -> None:
        sent = Treatment(time, name, value[:_LONGEST_TEXT] if isinstance(value, str) else value)
        if signal.kind == "event":
            if value and sent not in self.changes:
                self.changes.append(sent)
            return
        before = self._last_sent.get(name)
        if before is None or time > before.time:
            self._last_sent[name] = sent
            if before is None or before.value != sent.value:
                self.changes.append(sent)

    def last_sent(self, name: str) -> float:
        return self._last_sent[name].time

    def standing(self, time: float, signals: dict[str, Signal], grid: Grid) -> dict[str, float | str]:
        """The held values that are in force at `time`."""
        return {
            name: sent.value
            for name, sent in self._last_sent.items()
            if sent.time < grid.after(time, 1)
            and ((expiry := signals[name].expiry_steps) is None or sent.time >= grid.after(time, -expiry))
        }
