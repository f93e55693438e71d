"""A value and its band, written to the same decimal place."""

import math
from typing import NamedTuple

# A band keeps two digits, unless the value would then have more than this many.
_MOST_DIGITS = 6
# A value whose band is 0, or unknown, gets this many.
_USUAL_DIGITS = 4


class Banded(NamedTuple):
    """The texts of a value and of its band, if it has one. Both are in units of 10^power."""

    value: str
    band: str | None
    power: int

    def __str__(self) -> str:
        scale = f"e{self.power:+03d}" if self.power else ""
        return " ± ".join(text + scale for text in (self.value, self.band) if text is not None)


def _magnitude(number: float, digits: int) -> int:
    """The power of ten of a number's first digit, once it is rounded to so many."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def banded(value: float, band: float) -> Banded:
    if not math.isfinite(value):
        return Banded(str(value), None, 0)
    has_band = math.isfinite(band)
    first = _magnitude(max(abs(value), band if has_band else 0), _USUAL_DIGITS)
    last = first + 1 - _USUAL_DIGITS
    if has_band and band > 0:
        last = max(_magnitude(band, 2) - 1, first + 1 - _MOST_DIGITS)
    power = 0 if -4 < first < _MOST_DIGITS else first

    def text(number: float) -> str:
        return f"{round(number / 10.0**power, power - last):z.{max(power - last, 0)}f}"

    return Banded(text(value), text(band) if has_band else None, power)
