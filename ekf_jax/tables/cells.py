"""Cells: what their text means, and how text is written back safely."""

import contextlib
import dataclasses
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables.chunk import Column, fold, tidy

_MARKS = r"na n/a n.a. #n/a #na <na> nan -nan nat null (null) <null> \n ? . .."
MISSING = frozenset(["", *_MARKS.split()])
# Where a number is due, these too mean that there is none. Elsewhere they may be a category.
NO_NUMBER = MISSING | {"none", "nil", "missing", "unknown", "-", "--", "---", "–", "—", "−", "..."}
TRUTH = dict.fromkeys(("true", "yes", "y", "t", "1"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "f", "0"), 0.0
)
# What a spreadsheet or a program writes where a computation has failed.
FAILED_NUMBER = r"(?i)^#[A-Z/0]+[!?]$|^[+-]?inf(inity)?$"

_OTHER = {".": ",", ",": "."}
_SPACES = " '’"  # Between thousands. No-break spaces have become plain ones by then.
_DASHES = "[−–—‐‑]"
_CURRENCY = r"(?:US|CA|AU|NZ|HK|[ACR])?\$|[€£¥₹₩₽₺₪₫฿₴₦]|kr|zł|Kč|" + "|".join(
    "USD EUR GBP CHF JPY CNY INR CAD AUD SEK NOK DKK PLN BRL".split()  # noqa: SIM905
)


def _digits(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACES}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return rf"(?:(?:{grouped}{lakhs}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark.

    It may have a currency or a per cent sign, and a minus before it, after it, or as brackets.
    """
    n, unit = _digits(mark), f"(?:%|{_CURRENCY})"
    amount = f"(?:{unit} *{n}|{n} *{unit}?)"
    signed = rf"[+-]? ?{amount}|{amount} ?-|\( ?{amount} ?\)"
    return rf"^(?:{signed}|{unit} *(?:[+-] ?{n}|\({n}\))|(?:{n}-|\({n}\)) ?{unit})$"


_NUMBER = {mark: _number(mark) for mark in _OTHER}
# Accountants write 0 as a dash beside the currency.
_NO_MONEY = f"^(?:(?:{_CURRENCY}) *-|- *(?:{_CURRENCY}))$"
_EITHER = re.compile("|".join([*_NUMBER.values(), _NO_MONEY]), re.ASCII)
# A month's name is matched as [^ -@]: the class of all letters takes long to compile.
_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    r"|\d\d?[ -][^ -@]{3,9}\.?[ -]\d{2,4}"
    r"|[^ -@]{3,9}\.? \d\d?,? \d{4}|\d\d?:\d\d(:\d\d)?)([T ,.].*)?$"
)
# The places that these may have among a date's numbers.
YEAR_MONTH_DAY = [(0, 1, 2), (2, 1, 0), (2, 0, 1)]
# The kinds of column whose cells are values, and not levels or words.
VALUED = ("number", "boolean")
_MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec"
MONTHS = {name: str(number) for number, name in enumerate(_MONTH_NAMES.split(), 1)}


def texts(some: Iterable[str]) -> Column:
    return pa.array(list(some), pa.string())


def is_text(column: Column) -> bool:
    return pa.types.is_string(column.type)


def matches(column: Column, pattern: str) -> np.ndarray:
    found = pc.fill_null(pc.match_substring_regex(column, pattern), False)
    return found.to_numpy(zero_copy_only=False)


def is_number(text: str) -> bool:
    """Whether a text is a number, with either decimal mark."""
    plain = re.sub(_DASHES, "-", unicodedata.normalize("NFKC", text.strip()))
    return _EITHER.match(plain) is not None


def is_missing_number(text: str) -> bool:
    return fold(text) in NO_NUMBER


def are_dates(column: Column) -> np.ndarray:
    return matches(column, _DATE)


def date_numbers(text: str) -> list[int]:
    """The numbers in a date: its first three as written, or 0s, and then those of the time."""
    words = re.findall(r"[0-9]+|[a-z]+", text.lower())
    known = (MONTHS.get(word[:3], word) for word in words)
    numbers = [int(word) for word in known if word.isdigit()]
    if re.match(r"\d\d?:", text):  # A time of day alone.
        numbers = [0, 0, 0, *numbers]
    numbers += [0] * (4 - len(numbers))
    if "am" in words or "pm" in words:
        numbers[3] = numbers[3] % 12 + 12 * ("pm" in words)
    return numbers


def distinct(column: Column) -> tuple[list[str], np.ndarray]:
    """The different cells as text, in order of appearance, and each cell's position among them."""
    encoded = pc.fill_null(column.cast(pa.string()), "").dictionary_encode()
    return [tidy(text) for text in encoded.dictionary.to_pylist()], encoded.indices.to_numpy()


def _plain_floats(column: Column) -> np.ndarray | None:
    with contextlib.suppress(pa.ArrowInvalid):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return None


def in_nfkc(column: Column) -> Column:
    """Normalise a column's text to NFKC.

    Before version 26, Arrow leaves accents and Korean syllables in pieces. Python joins them.
    """
    column = pc.utf8_normalize(column, "NFKC")
    has_pieces = pc.match_substring_regex(column, r"[\pM\x{1100}-\x{11FF}]")
    joined = [unicodedata.normalize("NFC", text) for text in column.filter(has_pieces).to_pylist()]
    return pc.replace_with_mask(column, has_pieces, pa.array(joined, pa.string()))


def _normalised(column: Column) -> Column:
    plain = pc.utf8_trim(in_nfkc(column), " \0\ufeff")
    return pc.replace_substring_regex(plain, _DASHES, "-")


def numbers(column: Column, mark: str, missing: Collection[str] = ()) -> np.ndarray:
    """Read a column as numbers: NaN for a missing cell, and infinity for one that is not a number.

    `missing` has further marks. Those that are numbers match in any spelling.
    """
    values = _plain_floats(column) if mark == "." or not is_text(column) else None
    if values is None:
        marks = texts(NO_NUMBER | {code.lower() for code in missing})
        column = pc.if_else(pc.is_in(pc.utf8_lower(column), marks), None, column)
        values = _plain_floats(column) if mark == "." else None
    if values is None:
        values = _written_numbers(_normalised(column), mark)
    if codes := [code for code in missing if is_number(code)]:
        values = np.where(np.isin(values, numbers(texts(codes), ".")), np.nan, values)
    return values


def _written_numbers(column: Column, mark: str) -> np.ndarray:
    digits = pc.replace_substring_regex(column, r"^[^\d.,]+|[^\d.,]+$", "")
    digits = pc.replace_substring_regex(digits, f"[{_OTHER[mark]}{_SPACES}]", "")
    fits = pc.match_substring_regex(column, _NUMBER[mark])
    values = _plain_floats(pc.if_else(fits, pc.replace_substring(digits, mark, "."), "inf"))
    assert values is not None
    values = np.where(matches(column, r"^\D*[-(]|-\D*$"), -values, values)
    values = np.where(matches(column, "%"), values / 100, values)
    return np.where(matches(column, _NO_MONEY), 0, values)


def units_of(column: Column) -> list[str]:
    """The currencies and per cent signs in a column of numbers, with "" if some have none."""
    if not is_text(column) or _plain_floats(column) is not None:
        return []
    column = _normalised(column)
    column = column.filter(pa.array(matches(column, "[1-9]")))
    return pc.unique(
        pc.replace_substring_regex(column, rf"\d[eE]|[-+().,\d{_SPACES}]", "")
    ).to_pylist()


@dataclasses.dataclass
class Votes:
    """What a column shows of its decimal mark.

    Attributes:
        only: For each mark, how many cells are numbers with that one alone.
        doubtful: For each mark, a cell that has it and is a number either way, such as 1,234.
        share: The share of numbers among the cells that are not missing.
    """

    only: dict[str, int]
    doubtful: dict[str, str]
    share: float

    @classmethod
    def of(cls, column: Column) -> "Votes":
        if not is_text(column):
            return cls(dict.fromkeys(_OTHER, 0), {}, 1.0)
        column = column.filter(pc.invert(pc.is_in(pc.utf8_lower(column), texts(NO_NUMBER))))
        column = column.drop_null()
        if len(column) and _plain_floats(column) is not None:
            pointed = column.filter(pc.match_substring(column, "."))
            is_doubtful = matches(pointed, r"^[+-]?[1-9]\d{0,2}\.\d{3}$")
            doubtful = {".": pointed[is_doubtful.argmax()].as_py()} if is_doubtful.any() else {}
            return cls({".": int((~is_doubtful).sum()), ",": 0}, doubtful, 1.0)
        column = _normalised(column)
        if not matches(column, r"\d").any():  # The patterns of numbers are slow to compile.
            return cls(dict.fromkeys(_OTHER, 0), {}, 0.0)
        fits = {mark: matches(column, pattern) for mark, pattern in _NUMBER.items()}
        only = {mark: int((fits[mark] & ~fits[other]).sum()) for mark, other in _OTHER.items()}
        both = {m: fits["."] & fits[","] & matches(column, f"[{m}]") for m in _OTHER}
        doubtful = {
            m: column[is_either.argmax()].as_py()
            for m, is_either in both.items()
            if is_either.any()
        }
        either = fits["."] | fits[","] | matches(column, _NO_MONEY)
        return cls(only, doubtful, either.sum() / max(len(column), 1))


def mark_shown(votes: Sequence[Votes]) -> str | None:
    """The decimal mark that most cells need, if any does."""
    totals = {mark: sum(vote.only[mark] for vote in votes) for mark in _OTHER}
    return max(totals, key=totals.__getitem__) if any(totals.values()) else None


def mark_if_numeric(column: Column) -> str | None:
    votes = Votes.of(column)
    return (mark_shown([votes]) or ".") if votes.share > 0.5 else None


def level(text: str, *, exact: bool = False) -> str:
    """The key of a category or a class: by default, without case or a final . or .0."""
    if exact:
        return tidy(text)
    return re.sub(r"^\+?(-?\d+)([.,]0{1,2})?$", r"\1", fold(text).removesuffix(".")) or fold(text)


def are_truths(levels: Collection[str]) -> bool:
    """Whether all the levels mean yes or no.

    Letters must be of one pair: N and F are two things.
    """
    keys = set(levels)
    is_one_pair = any(keys <= set(pair.split()) for pair in ("y n yes no", "t f true false"))
    return keys <= TRUTH.keys() and (is_one_pair or not keys & set("yntf"))


@dataclasses.dataclass(frozen=True)
class Conventions:
    """How the cells of one file are read: `Reading`, as far as it concerns them.

    In a column that the file has `declared` a category, the usual marks are levels like any other.
    """

    decimal: str | None = None
    missing: Sequence[str] | None = None
    exact: Sequence[str] = ()
    declared: Sequence[str] = ()

    def of(self, name: str) -> "Conventions":
        """The conventions for the categories or the classes of one column."""
        if name in self.declared and self.is_exact(name):
            return dataclasses.replace(self, missing=self.missing or ())
        return self

    def numbers(self, column: Column) -> np.ndarray:
        return numbers(column, self.decimal or ".", self.missing or ())

    def truths(self, column: Column) -> np.ndarray:
        """Read a column of yes and no as 1 and 0, with NaN and infinity as `numbers` has them."""
        spellings, positions = distinct(column)
        values = [
            np.nan
            if is_missing_number(text) or self.is_missing(text)
            else TRUTH.get(level(text), np.inf)
            for text in spellings
        ]
        return np.array(values)[positions]

    def is_missing(self, text: str) -> bool:
        """Whether a text marks a missing category or class."""
        if self.missing is None:
            return fold(text) in MISSING or level(text) in MISSING
        return not text or level(text) in map(level, self.missing)

    def is_exact(self, name: str) -> bool:
        return "*" in self.exact or fold(name) in map(fold, self.exact)


def inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str) or re.fullmatch(r"[+-]([$€£¥]?[\d.,]+([eE][+-]?\d+)?%?)?", value):
        return value
    is_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(tuple("=+-@"))
    return f"'{value}" if is_formula else value
