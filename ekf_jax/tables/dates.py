"""The text of a date as an instant. The parsers are those of Python and of dateutil.

The patterns here only respell what those would guess at, round or drop.
"""

import contextlib
import datetime
import functools
import re
import zoneinfo
from typing import Any, NamedTuple

import dateutil.parser

from ekf_jax.inputs.times import NAIVE, ZONED, split_datetime
from ekf_jax.tables import cells

# The places of the year, the month and the day among a date's three numbers.
Order = tuple[int, ...]

# A year and a month, and then as many of the day, hour, minute, second and fraction as there are.
PACKED = (
    r"^((?:19|20)\d\d)(0[1-9]|1[0-2])(?:(0[1-9]|[12]\d|3[01])"
    r"(?:([01]\d|2[0-3])(?:([0-5]\d)(?:([0-5]\d)(?:\.?(\d{3}|\d{6}|\d{9})|\.(\d+))?)?)?)?)?$"
)
# Hours east of UTC. Other names, such as CST, IST and BST, stand for several zones.
_ZONES = {"UTC": 0, "UT": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10}
_ZONES |= {"AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7}
_CLOCK = re.compile(
    r"(?<!\d)(\d\d?)(?::|(?<= \d\d)\.(?=\d\d\.))(\d\d?)(?:[:.](\d\d?)(?:[.,](\d+))?)?(?!\d)"
)
_RESPELLINGS = [
    (r"(?i)\b([ap])\. ?m\b\.?", r"\1m"),
    (rf"(?i)\b({'|'.join(cells.MONTHS)})[^\W\d]*\.?", r"\1"),
    (r"\b(?:GMT|UTC) ?(?=[+-]\d)", ""),  # dateutil would reverse the sign, as POSIX does.
    (r"(:\d\d ?[+-]\d\d:?\d\d) (?:[A-Z]{3,5}|\([\w ]+\))$", r"\1"),  # The offset says it all.
]


class Instant(NamedTuple):
    """Whole seconds since 1970, further nanoseconds, and the kind of time that they are.

    Times in a zone whose offset is not known are a kind of their own.
    """

    seconds: int
    nanoseconds: int
    kind: str


class _Years(dateutil.parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Complete a year of two digits as POSIX does, and not by today's date."""
        return year if century_specified or year >= 100 else year + (2000 if year < 69 else 1900)


_PARSER = dateutil.parser.parser(_Years())


def instant(text: str, order: Order) -> Instant | None:
    """Read a date, a month or a time of day. It is None unless every word of it is understood."""
    if packed := re.match(PACKED, text):
        year, month, day, hour, minute, second, *fractions = packed.groups("")
        text = f"{year}-{month}-{day or '01'} {hour or '00'}:{minute or '00'}:{second or '00'}"
        text += f".{''.join(fractions) or 0}"
    text, seconds, nanoseconds = re.sub(r"^\[(.*)\]$", r"\1", text), 0, 0
    text = re.sub(r"(?<=/\d{4}):", " ", text)  # As web servers join the year and the hour.
    if clock := _CLOCK.search(text):
        # Parsers are slow, and round to microseconds. So they get only the hour.
        minute, second, fraction = (part or "0" for part in clock.groups()[1:])
        if int(minute) > 59 or int(second) > 60 or fraction[9:].strip("0"):
            return None
        seconds, nanoseconds = 60 * int(minute) + int(second), int(fraction[:9].ljust(9, "0"))
        text = f"{text[: clock.start()]}{clock[1]:0>2}:00:00{text[clock.end() :]}"
    if (start := _parsed(text, order)) is None:
        return None
    return Instant(start.seconds + seconds, start.nanoseconds + nanoseconds, start.kind)


@functools.lru_cache(maxsize=4096)
def _parsed(text: str, order: Order) -> Instant | None:
    kinds = {False: NAIVE, True: ZONED}

    def zone(name: str | None, offset: int | None) -> int | None:
        if offset is None and name and name not in _ZONES:
            kinds[True] = f"datetimes in {name}"
        return 3600 * _ZONES.get(name, 0) if offset is None and name else offset

    try:
        region = re.search(r" ?\[?\b([A-Z][a-z]+/[A-Z][\w/+-]+)\]?$", text)
        time = _datetime(text[: region.start()] if region else text, order, zone)
        if region and time.tzinfo is None:
            time = time.replace(tzinfo=zoneinfo.ZoneInfo(region[1]))
        seconds, nanoseconds, has_zone = split_datetime(time)
    except (ArithmeticError, OSError, ValueError, zoneinfo.ZoneInfoNotFoundError):
        return None
    return Instant(seconds, nanoseconds, kinds[has_zone])


def _datetime(text: str, order: Order, zone: Any) -> datetime.datetime:
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(text)
    if cells.is_number(text):
        raise ValueError("a bare number is no date")
    if date := re.search(r"(?<![\d:])(\d+)[-/.](\d\d?)[-/.](\d+)(?![\d:])", text):
        # dateutil would take the other order for a date that is not valid in this one.
        year, month, day = (date[place + 1] for place in order)
        full = datetime.date(_Years().convertyear(int(year), len(year) > 2), int(month), int(day))
        text = f"{text[: date.start()]}{full}{text[date.end() :]}"
    for pattern, spelling in _RESPELLINGS:
        text = re.sub(pattern, spelling, text)
    # What a text leaves out comes from a default, and so differs between two of them.
    first, second = (
        _PARSER.parse(text, datetime.datetime(year, month, 1), tzinfos=zone, dayfirst=False)
        for year, month in ((1970, 1), (1972, 3))
    )
    is_time_of_day = re.match(r"\d\d:", text) and (first.year, first.month, first.day) == (
        1970,
        1,
        1,
    )
    if first != second and not is_time_of_day:
        raise ValueError("it has no year")
    return first
