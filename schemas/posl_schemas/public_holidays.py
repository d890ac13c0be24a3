"""The public holidays of a place, from the `holidays` package, which is slow to import and so is imported late."""

import functools
import re
from collections.abc import Mapping
from datetime import date


@functools.lru_cache(256)
def holidays_in(place: str, year: int, observed: bool = True) -> Mapping[date, str]:
    """`place` is a country, or a country and a region. Raises `ValueError` if it is unknown.

    `observed` adds the days off that make up for holidays on a weekend.

    >>> holidays_in("GB-SCT", 2024)[date(2024, 11, 30)]
    "Saint Andrew's Day"
    """
    import holidays

    country, region, *_ = *re.split(r"[-_/ ]", place.strip(), maxsplit=1), ""
    regions = holidays.list_supported_countries().get(country := country.upper())
    if regions is None:
        raise ValueError(f'`holidays` knows no country {country!r}: give its code, like "US", or like "US-CA"')
    region = next((each for each in regions if each.lower() == region.lower()), region)
    try:
        # States know a holiday by its name, so that must not follow the language of the machine.
        language = holidays.country_holidays(country).default_language
        found = holidays.country_holidays(country, region or None, year, observed=observed, language=language)
    except NotImplementedError:
        raise ValueError(f"`holidays` knows no region {region!r} of {country}; it has {', '.join(regions)}") from None
    return {day: found.get_list(day)[0] for day in found if day.year == year}
