"""Quotes: text as people write it, made into strict CSV with one line for each row.

A quote at a cell's start opens the cell only if another one closes it at a cell's end. Any other
quote, as in `5" nail` or `"big`, is a character like the rest. Text that is valid as it is written
is believed. Only in other text may two quotes be taken for strays that have rows between them.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ekf_jax.tables import cells
from ekf_jax.tables.decoding import MAX_LINE

# Stands for a line break inside a cell. It is ASCII's record separator.
BREAK = "\x1e"
# Stands for a carriage return inside a cell that has no quotes. Unicode reserves it for such uses.
RETURN = "\ufdd0"


class _Patterns(NamedTuple):
    ordinary: re.Pattern[str]  # Any number of cells that need no change, with their ends.
    quoted: re.Pattern[str]
    unclosed: re.Pattern[str]
    plain: re.Pattern[str]


@functools.cache
def _patterns(separator: str) -> _Patterns:
    end, plain = rf"[\n{re.escape(separator)}]", rf"[^\n{re.escape(separator)}]*+"
    spaces = "" if separator == " " else " *"
    # A group before `*+` must be atomic. Up to Python 3.11.4, half a match of any other is kept.
    return _Patterns(
        re.compile(rf'(?>(?:"(?>[^"\n]++|"")*+"|(?!{spaces}"){plain}){end})*+'),
        re.compile(rf'{spaces}"((?>[^"]++|"")*+)"{spaces}(?={end})'),
        re.compile(rf'{spaces}"(?>[^"]++|"")*+\Z'),
        re.compile(plain),
    )


def single_quoted(text: str, wanted: Sequence[str]) -> str | None:
    """The separator, if the first line is of names in single quotes, and none is `wanted` so."""
    header = re.match(r"\s*'[^'\n]*'(?:([\t;|, ]) *'[^'\n]*')* *\n", text)
    if header is None or any(name.startswith("'") for name in wanted):
        return None
    return header[1] or ","


def with_double_quotes(text: str, separator: str) -> str:
    """Put double quotes in place of single ones around cells.

    An apostrophe inside may be doubled, or not.
    """

    def doubled(cell: re.Match[str]) -> str:
        inside = cell[1].replace("''", "'").replace("\\'", "'").replace('"', '""')
        return f'"{inside}"'

    end = rf"\n{re.escape(separator)}"
    return re.sub(rf"(?<![^{end}]) *'((?:''|[^\n])*?)' *?(?=[{end}])", doubled, text)


def _swallows_rows(text: str, cell: re.Match[str], separator: str) -> bool:
    """Whether a quoted cell may be two stray quotes: its lines have numbers in the same places."""
    if "\n" not in cell[1] or separator not in cell[1]:
        return False
    lines = text[text.rfind("\n", 0, cell.start()) + 1 : text.find("\n", cell.end())].split("\n")
    shapes = {tuple(map(cells.is_number, line.split(separator))) for line in lines if line}
    return len(shapes) == 1 and (any(*shapes) or len(lines) > 2 < len(*shapes))


def _width(line: str, separator: str) -> int:
    return re.sub(r'"[^"]*"', "", line).count(separator) + 1


def _without_returns(text: str, separator: str, width: int | None) -> str:
    """Take a lone carriage return as part of a cell if its line is one row, and else as a break."""

    def resolved(line: str) -> str:
        is_one_row = "\r" in line and width in (None, _width(line, separator))
        return line.replace("\r", RETURN if is_one_row else "\n")

    return "\n".join(map(resolved, text.split("\n"))) if "\r" in text else text


class Strict(NamedTuple):
    """Strict CSV, and what was met on the way to it.

    Attributes:
        strays: How many quotes open a cell that they do not close.
        has_rows_in_a_cell: Whether a quoted cell was believed, although its lines look like rows.
    """

    text: str
    strays: int = 0
    has_rows_in_a_cell: bool = False


def strict(
    text: str, separator: str, width: int | None = None, more: Callable[[], str] = str
) -> Strict:
    """Make text strict CSV, for a table of `width` columns if that is known.

    The text is of whole lines, and `more` gives further ones if a quoted cell goes on.
    """
    pieces = [_without_returns(text, separator, width)]

    def further() -> str:
        pieces.append(_without_returns(more(), separator, width))
        return pieces[-1]

    found = _quoted(pieces[0], separator, further, believes=True)
    if not found.has_rows_in_a_cell:
        return found
    lines = found.text.split("\n")
    width = width or Counter(_width(line, separator) for line in lines if line).most_common()[0][0]
    if found.strays or any(_width(line, separator) != width for line in lines if BREAK in line):
        return _quoted("".join(pieces), separator, further, believes=False)
    return found


def _quoted(text: str, separator: str, more: Callable[[], str], *, believes: bool) -> Strict:
    """Put each odd cell in strict quotes. Unless it `believes` them, quotes swallow no rows."""
    if separator == " ":  # Columns are aligned by runs of spaces.
        text = "\n".join(line.strip(" \t") for line in text.split("\n"))
        text = re.sub(r'("[^"]*"(?!\S))|[ \t]+', lambda found: found[1] or " ", text)
    if '"' not in text:
        return Strict(text)
    patterns, parts, position, strays, has_rows = _patterns(separator), [], 0, 0, False
    while (start := patterns.ordinary.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        while patterns.unclosed.match(text, start) and len(text) - start < MAX_LINE:
            if not (further := more()):
                break
            text += further
        cell = patterns.quoted.match(text, start)
        swallows = cell is not None and _swallows_rows(text, cell, separator)
        if cell and (believes or not swallows):
            inside, has_rows = cell[1].replace("\n", BREAK), has_rows or swallows
        else:
            cell = patterns.plain.match(text, start)
            assert cell is not None
            inside, strays = cell[0].replace('"', '""'), strays + 1
        parts += [text[position:start], f'"{inside}"', text[cell.end()]]
        position = cell.end() + 1
    return Strict("".join([*parts, text[position:]]), strays, has_rows)
