"""What the text in a cell means, and how text is written back safely."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables.reader import TableError, fold, tidy

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "?")
# Where a number is due, these too mean that there is none.
NO_NUMBER = (*MISSING, "none", "-")
TRUTH = dict.fromkeys(("true", "yes", "y", "t", "1"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "f", "0"), 0.0
)

_SPACES = " \u00a0\u202f'"
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: rf"^[+-]?(([1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+|\d+)([{mark}]\d*)?"
    rf"|[{mark}]\d+)([eE][+-]?\d+)?$"
    for mark, other in _OTHER.items()
}
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    r"|\d\d?[ -][^\W\d]{3,9}\.?[ -]\d{2,4}"
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4}|\d\d?:\d\d(:\d\d)?)([T ,.].*)?"
)
_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]\s?-?[\d.,]+\)?|[-+]?[\d.,]+\s?[%$€£¥]")


def is_text(column: Any) -> bool:
    return pa.types.is_string(column.type)


def is_number(text: str) -> bool:
    """In either convention, or with a currency or a per cent sign."""
    return any(re.match(pattern, text) for pattern in (*_NUMBER.values(), _WITH_UNIT.pattern + "$"))


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def level(text: str) -> str:
    """What identifies a category or a class, without case or a final . or .0; "" if missing."""
    key = re.sub(r"^\+?(-?\d+)([.,]0{1,2})?$", r"\1", fold(text).removesuffix("."))
    return "" if key in MISSING else key


def distinct(column: Any) -> tuple[list[str], np.ndarray]:
    """The different cells as text, in order of appearance, and each cell's position among them."""
    encoded = pc.fill_null(column.cast(pa.string()), "").dictionary_encode()
    return [tidy(text) for text in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def decimal_mark(columns: Sequence[tuple[str, Any]], separator: str) -> str:
    """The mark that these numeric columns use. Raise if they could be read in two ways."""
    votes, doubtful = dict.fromkeys(_NUMBER, 0), []
    for name, column in columns:
        if is_text(column):
            fits = {m: pc.match_substring_regex(column, pattern) for m, pattern in _NUMBER.items()}
            for mark, other in _OTHER.items():
                votes[mark] += pc.sum(pc.and_not(fits[mark], fits[other])).as_py() or 0
            marked = pc.match_substring_regex(column, "[.,]" if separator == ";" else ",")
            both = column.filter(pc.and_(pc.and_(*fits.values()), marked))
            doubtful += [(name, cell) for cell in both[:1].to_pylist()]
    if doubtful and not any(votes.values()):
        raise TableError(
            "column {!r} has {!r}, whose mark could be for decimals or for thousands: ".format(
                *doubtful[0]
            )
            + "say which is the decimal mark, with --decimal . or --decimal ,"
        )
    return "," if votes[","] > votes["."] else "."


def numbers(column: Any, mark: str) -> np.ndarray:
    """NaN for a missing cell, and infinity for one that is not a finite number."""
    if mark == "." or not is_text(column):
        try:
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    column = pc.replace_substring(pc.utf8_normalize(pc.fill_null(column, ""), "NFKC"), "−", "-")
    missing = pc.is_in(pc.utf8_lower(column), pa.array(NO_NUMBER))
    plain = pc.replace_substring_regex(column, f"[{_OTHER[mark]}{_SPACES}]", "")
    plain = pc.if_else(
        pc.match_substring_regex(column, _NUMBER[mark]),
        pc.replace_substring(plain, mark, "."),
        "inf",
    )
    return pc.if_else(missing, "nan", plain).cast(pa.float64()).to_numpy(zero_copy_only=False)


def truths(column: Any) -> np.ndarray:
    """As `numbers`, for yes and no."""
    texts, positions = distinct(column)
    values = [np.nan if key in NO_NUMBER else TRUTH.get(key, np.inf) for key in map(level, texts)]
    return np.array(values)[positions]


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(value, str) or re.fullmatch(r"[+-]?\d+(\.\d+)?", value):
        return value
    return (
        f"'{value}"
        if value.startswith(("\t", "\r")) or value.lstrip().startswith(tuple("=+-@"))
        else value
    )
