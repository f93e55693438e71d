"""Quotes: text as people write it, made into strict CSV with one line for each row.

A quote at a cell's start opens the cell only if another one closes it at a cell's end. Any other
quote, as in `5" nail` or `"big`, is a character like the rest.
"""

import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ekf_jax.tables import cells
from ekf_jax.tables.decoding import MAX_LINE

# Stands for a line break inside a cell. It is ASCII's record separator.
BREAK = "\x1e"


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
    """In place of single ones around cells. An apostrophe inside may be doubled, or not."""

    def doubled(cell: re.Match[str]) -> str:
        inside = cell[1].replace("''", "'").replace("\\'", "'").replace('"', '""')
        return f'"{inside}"'

    end = rf"\n{re.escape(separator)}"
    return re.sub(rf"(?<![^{end}]) *'((?:''|[^\n])*?)' *?(?=[{end}])", doubled, text)


def _swallows_rows(text: str, cell: re.Match[str], separator: str) -> bool:
    """Whether a quoted cell is two stray quotes: its lines have numbers in the same places."""
    if "\n" not in cell[1] or separator not in cell[1]:
        return False
    lines = text[text.rfind("\n", 0, cell.start()) + 1 : text.find("\n", cell.end())].split("\n")
    shapes = {tuple(map(cells.is_number, line.split(separator))) for line in lines if line}
    return len(shapes) == 1 and (any(*shapes) or len(lines) > 2 < len(*shapes))


def strict(text: str, separator: str, more: Callable[[], str] = str) -> tuple[str, int]:
    """The strict text, and the number of stray quotes that open a cell.

    The text is of whole lines, and `more` gives further ones if a quoted cell goes on.
    """
    if separator == " ":  # Columns are aligned by runs of spaces.
        text = "\n".join(line.strip(" \t") for line in text.split("\n"))
        text = re.sub(r'("[^"]*"(?!\S))|[ \t]+', lambda found: found[1] or " ", text)
    if '"' not in text:
        return text, 0
    patterns, parts, position, strays = _patterns(separator), [], 0, 0
    while (start := patterns.ordinary.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        while patterns.unclosed.match(text, start) and len(text) - start < MAX_LINE:
            if not (further := more()):
                break
            text += further
        cell = patterns.quoted.match(text, start)
        if cell and not _swallows_rows(text, cell, separator):
            inside = cell[1].replace("\n", BREAK)
        else:
            cell = patterns.plain.match(text, start)
            assert cell is not None
            inside, strays = cell[0].replace('"', '""'), strays + 1
        parts += [text[position:start], f'"{inside}"', text[cell.end()]]
        position = cell.end() + 1
    return "".join([*parts, text[position:]]), strays
