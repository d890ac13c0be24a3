"""The reasons in a record, in plain words."""

from posl_schemas.records import Forecast, WarningEvent

_SENTENCES = {
    "episode": "An episode is under way, or has only just ended.",
    "steady": "{target} is heading steadily for the threshold.",
    "risk": "The risk is high enough to warn of.",
    "held": "Held until the risk stays low.",
    "unseen": "Held until {target} is read again.",
    "beyond": "{target} is beyond the threshold.",
    "close": "{target} is close to the threshold, for how much it usually moves.",
    "forecast": "The pooled model's forecast and its range add to the risk.",
    "was_closer": "{target} has lately been worse than it is now.",
    "nearing": "{target} is worse than it has lately been.",
    "variation": "The way in which {target} varies adds to the risk.",
    "was_beyond": "{target} has spent time beyond the threshold.",
    "had_episode": "This stay has had an episode.",
    "prone": "This stay has had more episodes than were expected.",
    "scatter": "{target} scatters, and is beyond the threshold often enough for an episode by chance.",
    "silent": "Nothing has come from the monitor.",
    "missing": "The monitor sends, but no usable {target}.",
    "out_of_range": "{target} read {reading:g}, which is out of range.",
}


def reasons_of(record: Forecast | WarningEvent) -> tuple[str, ...]:
    return (record.cause,) if record.cause else record.why or ()


def in_words(reason: str, target: str, reading: float | None = None) -> str:
    """A reason of a later release is shown by its name.

    >>> in_words("out_of_range", "MAP", 16.0), in_words("novel", "MAP")
    ('MAP read 16, which is out of range.', 'novel')
    """
    sentence = _SENTENCES.get(reason)
    return sentence.format(target=target, reading=float("nan") if reading is None else reading) if sentence else reason
