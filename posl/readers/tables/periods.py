"""Years, quarters, months and weeks as people write them. Each stands for its first day."""

import re
from contextlib import suppress
from datetime import date
from itertools import pairwise

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"'?(?P<year>[12]\d{3}|\d\d)"
_NAME, _NUMBER, _GAP = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?", r"(?P<month>0?[1-9]|1[0-2])", "[-/ _,]*"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        _YEAR,
        rf"{_YEAR}(?P<month>0[1-9]|1[0-2])",
        rf"{_YEAR}(?:[-/ _]|{_GAP}M){_NUMBER}",
        rf"{_NUMBER}[-/. ]{_YEAR}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_ANY_YEAR}{_GAP}{_NAME}",
        rf"{_ANY_YEAR}{_GAP}Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4]){_GAP}{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])Q{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}W(?P<week>\d\d?)",
    )
]
_FIRST_OF_LAST_CENTURY = 40  # Monthly and quarterly series often go back to the 1940s.


def first_day(text: str) -> str | None:
    """None for what is no period.

    >>> [first_day(each) for each in ("Jan-20", "202002", "2020Q3", "1999", "2020-W01", "2020-01-15")]
    ['2020-01-01', '2020-02-01', '2020-07-01', '1999-01-01', '2019-12-30', None]
    """
    found = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    if found is None:
        return None
    parts = found.groupdict()
    if (year := int(parts["year"])) < 100:
        year += 2000 if year < _FIRST_OF_LAST_CENTURY else 1900
    if "week" in parts:
        with suppress(ValueError):
            return date.fromisocalendar(year, int(parts["week"]), 1).isoformat()
        return None
    month = MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else int(parts.get("month", 1))
    return date(year, 3 * int(parts["quarter"]) - 2 if "quarter" in parts else month, 1).isoformat()


def may_be_days(texts: list[str]) -> bool:
    """Whether the numbers beside the months' names change faster than those do, as days would.

    >>> may_be_days(["Jan-20", "Jan-21", "Jan-22"]), may_be_days(["Dec-20", "Jan-21", "Feb-21"])
    (True, False)
    """
    if not all(re.fullmatch(r"(?i)[a-z]{3,}\W*([0-2]\d|3[01])|([0-2]\d|3[01])\W*[a-z]{3,}", text) for text in texts):
        return False
    names = [re.sub(r"[\W\d]", "", text) for text in texts]
    return 2 * sum(name == before for before, name in pairwise(names)) >= max(len(names) - 1, 1)
