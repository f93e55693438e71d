"""Characters: a stream of bytes as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Sequence

from ekf_jax.tables.chunk import Notices, TableError, fold
from ekf_jax.tables.options import Request
from ekf_jax.tables.source import Stream, other_format

MAX_LINE = 1_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Nothing in a file names its code page. The first is taken unless another shows a wanted name.
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)
]
# What Python's "surrogateescape" makes of a byte that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff]")


def _unicode_form(head: bytes) -> str | None:
    """The form of Unicode that a byte-order mark or the zero bytes show, if they show one."""
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[0]
    for name, high in (("utf-16-le", head[1:1024:2]), ("utf-16-be", head[:1024:2])):
        if high.count(0) > 0.6 * len(high):
            return name
    return None


def _is_mostly_utf8(head: bytes) -> bool:
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    undecoded = len(_UNDECODED.findall(text))
    return 2 * undecoded <= len(text) - len(text.encode("ascii", "ignore"))


def known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise TableError(f"--encoding {name} is not an encoding that Python knows") from None
    return codecs.lookup(name).name


class Lines:
    """Text with every line ended by a newline.

    A lone carriage return is left in it, unless the first line ends with one.

    Attributes:
        encoding: The code page in use, if there is one.
    """

    def __init__(
        self, head: bytes, stream: Stream, wanted: Sequence[str], request: Request, notice: Notices
    ) -> None:
        def names_shown(page: str) -> int:
            text = fold(head.decode(page, "replace"))
            return sum(fold(name) in text for name in wanted if not name.isascii())

        self._notice, self._line = notice, 1
        saved = request.saved.encoding
        self._is_guess = saved is None or known_encoding(saved).startswith("utf")
        self._page = max(_CODE_PAGES, key=names_shown) if self._is_guess else str(saved)
        self.encoding: str | None = None
        given, form = request.reading.encoding, _unicode_form(head)
        # UTF-8 may still meet a code page's bytes: late in the file, or where two were joined.
        self._is_strict = bool(given or form) and form != "utf-8-sig"
        is_utf8 = _is_mostly_utf8(head) and names_shown("utf-8") >= names_shown(self._page)
        if form is None and given is None and not is_utf8:
            form = self._take_the_code_page("The file")
        self._name = form or known_encoding(given or "utf-8")
        ends_by_return = re.match(r"[^\r\n]*\r+(?![\r\n])", head.decode(self._name, "replace"))
        newline = None if ends_by_return else "\n"
        self._text = io.TextIOWrapper(stream, self._name, "surrogateescape", newline)
        start = head[:4096].decode(self._name, "replace")
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", start)) > 0.02 * len(start) + 2 or (
            start and not start.strip("\0")
        ):
            raise other_format("binary data of an unknown kind")

    def _take_the_code_page(self, subject: str) -> str:
        self.encoding = self._page
        if self._is_guess:
            self._notice(
                f"{subject} is not UTF-8, so it is read in the Windows code page {self._page}. If "
                "letters come out wrong, name another, as in --encoding cp1250.",
                "encoding",
            )
        return self._page

    def read(self, size: int) -> str:
        """Read whole lines, of about this many characters; "" at the end."""
        block = self._text.read(size) + self._text.readline(MAX_LINE + 1)
        if "\r" in block:
            block = re.sub(r"(?<!\r)\r++(?:\n|\Z)", "\n", block.replace("\r\n", "\n"))
        lines = block.split("\n")
        if max(map(len, lines)) > MAX_LINE:
            line = self._line + next(i for i, text in enumerate(lines) if len(text) > MAX_LINE)
            raise TableError(f"line {line} is longer than the limit of {MAX_LINE:,} characters")
        if not block.isascii() and (bad := _UNDECODED.search(block)):
            line = self._line + block.count("\n", 0, bad.start())
            if self._is_strict:
                raise TableError(
                    f"line {line} is not valid {self._name} (byte {ord(bad[0]) - 0xDC00:#x}): "
                    "name another with --encoding"
                )
            page = self._take_the_code_page(f"Line {line}")
            block = _UNDECODED.sub(lambda byte: _letter(ord(byte[0]) - 0xDC00, page), block)
        self._line += len(lines) - 1
        return block if block.endswith("\n") or not block else block + "\n"


def _letter(byte: int, page: str) -> str:
    """Decode one byte by a code page.

    Where the page has no letter it is Latin-1's, so that different bytes stay different.
    """
    return bytes([byte]).decode(page, "ignore") or chr(byte)
