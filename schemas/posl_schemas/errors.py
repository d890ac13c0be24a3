"""The error that is the user's to mend, and the warning that may be."""

import difflib
import warnings
from collections.abc import Iterable


class PoslError(Exception):
    """Input, settings or surroundings are unfit. The message names the cause, so no traceback is shown.

    Examples
    --------
    >>> import posl
    >>> try:
    ...     posl.load_settings({"horizon": 5})
    ... except posl.PoslError as error:
    ...     print(error)
    settings: there is no setting 'horizon'. Did you mean 'horizons'?
    """


class NewerFormat(PoslError):
    """Data from a later release. Unlike damaged data, it must never be passed over."""

    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(f"{what} has format {found}, but this posl reads up to {known}: upgrade posl")


class Caveat(UserWarning):
    """The run goes on, but may give less than its user expects. The text quotes no subject's id and no reading."""


def warn_of(text: str) -> None:
    warnings.warn(text, Caveat, stacklevel=2)


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right one.

    >>> suggest("horizon", ["target", "horizons"])
    "Did you mean 'horizons'?"
    """
    names = list(known)
    close = difflib.get_close_matches(wrong.lower(), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names) or 'nothing'}."


class NothingToScore(PoslError):
    def __init__(self, target: str) -> None:
        super().__init__(f"there is nothing to report: no step closed with a plausible {target!r}")
